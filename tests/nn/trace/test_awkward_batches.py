"""Inference mode, empty batches and sparse features give what the plain case gives."""

import copy
from types import SimpleNamespace

import pytest
import scipy.sparse
import torch
from nn.gating.networks import QUICK
from nn.workflows.networks import tiny
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_relunmd as nmd
from torch_relunmd.nn.compression import calibration as compression
from torch_relunmd.nn.trace import calibration

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

X = torch.randn(120, 32, generator=torch.Generator().manual_seed(0)).sub(1).relu()
TOKENS = torch.randint(3, 128, (4, 12), generator=torch.Generator().manual_seed(0))


def mlp(*first):
    torch.manual_seed(0)
    return nn.Sequential(*first, nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 32)).eval()


def compress(net, batches, **options):
    report = nmd.nn.compress(net, 0.2, calibration=batches, effort=0, **options)
    assert all(row.calibrated for row in report.layers)
    return net.state_dict()


def gate(net, batches, **options):
    assert nmd.nn.gate(net, calibration=batches, **QUICK, **options).blocks
    return net.state_dict()


def importances(net, batches, forward=None):
    layers = {name: m for name, m in net.named_modules() if isinstance(m, nn.Linear)}
    found = [
        seen.importance for seen in compression.calibrate(net, layers, batches, forward).values()
    ]
    assert all(found)
    return found


@pytest.mark.parametrize("use", [compress, gate])
@pytest.mark.parametrize("still_inside", [True, False])
@pytest.mark.parametrize("made_inside", ["network", "batch", "batch behind forward"])
def test_inference_mode_changes_nothing(use, made_inside, still_inside):
    net, batch, options = mlp(nn.LayerNorm(32)), X, {}
    wanted = use(copy.deepcopy(net), [X])
    with torch.inference_mode():
        net, batch = (copy.deepcopy(net), X) if made_inside == "network" else (net, X.clone())
    if made_inside == "batch behind forward":
        batch, options = SimpleNamespace(x=batch), {"forward": lambda net, batch: net(batch.x)}
    with torch.inference_mode(still_inside):
        assert_close(use(net, [batch], **options), wanted, rtol=0, atol=0)


class Caching(nn.Module):
    """Makes a table in its first call, and counts its calls in place."""

    tables = None

    def forward(self, x):
        self.tables = self.tables or [torch.linspace(1, 2, 32), torch.zeros(())]
        self.tables[1].add_(1)
        return x * self.tables[0]


def test_what_a_network_has_cached_under_inference_mode_is_read_and_written():
    net, plain = mlp().append(Caching()), mlp().append(Caching())
    with torch.inference_mode():
        net(X)
    assert importances(net, [X]) == importances(plain, [X])
    assert net[-1].tables[1] == 2


def compressed_mlp():
    net = mlp()
    compress(net, [X])
    return net


@pytest.mark.parametrize(
    ("build", "batch"), [(lambda: tiny("llama"), {"input_ids": TOKENS}), (compressed_mlp, X)]
)
def test_a_network_from_inference_mode_has_its_gradients_and_keeps_its_tensors(build, batch):
    plain = build()
    with torch.inference_mode():
        net = copy.deepcopy(plain)
        held = [*net.parameters(), *net.buffers()]
        assert importances(net, [copy.deepcopy(batch)]) == pytest.approx(
            importances(plain, [batch])
        )
    assert [*map(id, net.parameters()), *map(id, net.buffers())] == [*map(id, held)]


def test_a_frozen_network_has_its_gradients_under_checkpointing():
    def forward(net, x):
        return checkpoint(net, x, use_reentrant=False)

    net = mlp().requires_grad_(False)
    assert importances(net, [X], forward) == importances(net, [X])


@pytest.mark.parametrize("use", [compress, gate])
@pytest.mark.parametrize(
    "empty",
    [X[:0], X[:0].numpy(), (X[:0], torch.zeros(0)), {"input": X[:0], "step": 3}, []],
    ids=range(5),
)
def test_an_empty_batch_is_passed_over(use, empty):
    assert_close(use(mlp(), [empty, X, empty]), use(mlp(), [X]), rtol=0, atol=0)
    with pytest.raises(ValueError, match="only empty ones"):
        use(mlp(), [empty])
    with pytest.raises(ValueError, match="calibration batch 1"):
        use(mlp(), [empty, X[:, :5]])


class Routed(nn.Module):
    """An expert that gets only the rows whose first feature is positive."""

    def __init__(self):
        super().__init__()
        self.expert = mlp()

    def forward(self, x):
        return self.expert(x[x[:, 0] >= 0])


@pytest.mark.parametrize("use", [compress, gate])
def test_a_layer_may_get_no_rows_of_a_batch(use):
    assert_close(use(Routed(), [X - 9, X]), use(Routed(), [X]), rtol=0, atol=0)


def test_the_recorder_passes_over_an_empty_batch():
    net, x = (
        nn.TransformerEncoderLayer(32, 2, 8, 0, nn.ReLU(), batch_first=True),
        X.view(10, 12, 32),
    )
    for layers in None, ["self_attn", "activation"]:
        with nmd.nn.AttentionRecorder(net, layers, nbytes=256, effort=0) as recorder:
            net(x[:0])
        assert recorder.steps == []
        with recorder:
            net(x)
        assert recorder.steps == [1]


@pytest.mark.parametrize("use", [compress, gate])
@pytest.mark.parametrize(
    "sparse", [torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr, scipy.sparse.csr_array]
)
def test_sparse_features_give_what_dense_ones_give(use, sparse):
    net, plain = mlp(), mlp()
    use(plain, [X])
    with torch.inference_mode():
        use(net, sparse(X))
    assert_close(net(X), plain(X), atol=0.02, rtol=0)
    if use is gate:
        assert_close(net(X.to_sparse()), net(X))


def test_sparse_features_are_made_dense_a_few_rows_at_a_time(monkeypatch):
    monkeypatch.setattr(calibration, "_ENTRIES_AT_ONCE", 50 * 32)
    net, taken = mlp(), []
    listener = calibration.LayerInputs({"0": net[0]}, lambda _, rows: taken.append(rows))
    calibration.run_calibration(net, X.to_sparse(), None, [net[0]], [listener])
    assert_close(taken, list(X.split(50)))


def test_a_sparse_activation_is_recorded():
    net = nn.Sequential(nn.ReLU())
    with nmd.nn.AttentionRecorder(net, "0", nbytes=8000, effort=0) as recorder:
        net(X.to_sparse())
    assert_close(recorder.get(0, 0, 0), X, atol=0.01, rtol=0)


def test_a_failure_of_ours_is_not_laid_on_the_network(monkeypatch):
    monkeypatch.setattr(compression.Seen, "add_inputs", lambda *_: int("ours"))
    with pytest.raises(ValueError, match=r"^invalid literal"):
        compress(mlp(), [X])


def test_a_lone_layer_has_nothing_to_gate():
    with pytest.raises(ValueError, match="fed a ReLU"):
        gate(nn.Linear(32, 32), [X])

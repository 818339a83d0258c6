"""Experts in 3-D parameters, however their module multiplies by them."""

import copy
import pickle

import dense
import pytest
import torch
from nn.workflows.networks import TOKENS, compressed, error, tiny
from torch import nn
from torch.nn import functional

import torch_relunmd as nmd

X = dense.gaussian(4, 50, 32).float()
WAYS = {
    "linear": lambda x, w: functional.linear(x, w[torch.tensor(2)], x[0, 0]),
    "inputs first": lambda x, w: x @ w[-1],
    "both sides": lambda x, w: x @ w[1].T @ w[1],
    "bmm": lambda x, w: torch.bmm(x, w),
    "transposed": lambda x, w: x @ w.transpose(1, 2),
    "gathered": lambda x, w: torch.bmm(w[torch.tensor([3, 0, 3, 1])], x.mT),
    "in turn": lambda x, w: sum(rows.mm(matrix.t()) for rows, matrix in zip(x, w, strict=True)),
    "einsum": lambda x, w: torch.einsum("eti,eoi->eto", x, w),
    "sliced": lambda x, w: x @ w[0, :, :5] * w.shape[0],
}


class Mixture(nn.Module):
    def __init__(self, way):
        super().__init__()
        self.way, self.w = way, nn.Parameter(torch.randn(4, 32, 32))

    def forward(self, x):
        return WAYS[self.way](x, self.w)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("calibration", [None, [X]])
def test_any_product_is_that_of_the_dense_parameter(way, calibration, tmp_path):
    net = Mixture(way)
    wanted, report = net(X), nmd.nn.compress(net, bits=7, effort=0, calibration=calibration)
    assert report.network_after.memory <= 7 / 32 * report.network_before.memory
    is_seen = bool(calibration) and way not in ("einsum", "sliced")
    assert any(row.calibrated for row in report.layers) == is_seen
    nmd.nn.save_compressed(net, tmp_path / "net")
    plain = copy.deepcopy(net)
    nmd.nn.decompress(plain)
    assert (type(plain), [*plain.state_dict()]) == (Mixture, ["w"])
    assert error(plain(X), wanted) < 0.05
    loaded = nmd.nn.load_compressed(Mixture(way), tmp_path / "net")
    for other in net, loaded, pickle.loads(pickle.dumps(net)):
        with torch.no_grad():
            assert error(other(X), plain(X)) < 1e-5
    net(X).square().sum().backward()
    assert any(p.grad is not None and p.grad.any() for p in net.parameters())


@pytest.mark.parametrize(
    ("kind", "way"),
    [
        *(("qwen3_moe", way) for way in ("eager", "grouped_mm", "batched_mm")),
        ("gpt_oss", "grouped_mm"),
        ("llama4_text", "eager"),
    ],
)
def test_a_pretrained_mixture_multiplies_from_the_codes(kind, way):
    net = tiny(kind, experts_implementation=way)
    report = nmd.nn.compress(net, bits=6, effort=0, calibration=[TOKENS], layers="experts")
    assert all(row.calibrated for row in report.layers)
    plain = copy.deepcopy(net)
    nmd.nn.decompress(plain)
    with torch.no_grad():
        assert error(net(TOKENS).logits, plain(TOKENS).logits) < 1e-5
    net = net.model.layers[0]
    block, x = getattr(net, "mlp", None) or net.feed_forward, X[:1, :1]
    with torch.no_grad(), dense.LargestTensor(views=False) as seen:
        block(x)
    assert seen.entries < 32 * 32


def test_writes_are_refused_and_other_3d_parameters_stay():
    net = nn.ModuleDict({"mixture": Mixture("bmm"), "filters": nn.Conv1d(16, 16, 16)})
    report = nmd.nn.compress(net, 0.2, effort=0)
    assert "no packed form" in report.left_dense["filters.weight"][1]
    for write in "net.mixture.w.zero_()", "net.mixture.w[0].data += 1", "net.mixture.w = None":
        with torch.no_grad(), pytest.raises(TypeError, match="decompress"):
            exec(write)


def test_a_stack_changes_whole_or_not_at_all():
    net = nn.Sequential(Mixture("bmm"), nn.Linear(32, 32))
    parameter = net[0].w
    with pytest.raises(ValueError, match="NaN"):
        compressed(net, calibration=[X / 0])
    report = nmd.nn.compress(net, 0.2, exclude="0.w.2", effort=0)
    assert "stacked with" in report.left_dense["0.w"][1]
    assert (type(net[0]), net[0].w is parameter) == (Mixture, True)


def test_it_exports():
    net = compressed(Mixture("bmm"))
    assert error(torch.export.export(net, (X,)).module()(X), net(X)) < 1e-5

"""Calibration sees what the network sees, and spends the bytes by what it learns."""

import copy

import pytest
import torch
from nn.workflows.networks import compressed, error, mlp, tiny
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import torch_relunmd as nmd

X = torch.randn(256, 32, generator=torch.Generator().manual_seed(0))
Y = torch.arange(256) % 16
REAL = torch.arange(24) < torch.tensor([3, 24, 9, 5, 14, 4, 7, 2])[:, None]


def assert_reports_the_error_on(real, net, name, run, **options):
    dense, seen = net.get_submodule(name), []
    with dense.register_forward_pre_hook(lambda _, args: seen.append(args[0])):
        run(net)
    tokens = seen[0].view(*real.shape, -1)[real]
    report = nmd.nn.compress(net, 0.15, layers=name, effort=0, **options)
    found, wanted = (tokens @ own.weight.T for own in (net.get_submodule(name), dense))
    assert report.layers[0].error == pytest.approx(error(found, wanted), rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "name", "side"),
    [
        ("bert", "encoder.layer.0.intermediate.dense", "source"),
        ("llama", "model.layers.0.mlp.up_proj", "left"),
        ("opt", "model.decoder.layers.0.fc1", "source"),  # which flattens its tokens
        ("t5", "encoder.block.0.layer.1.DenseReluDense.wo", "source"),
        ("t5", "decoder.block.0.layer.1.EncDecAttention.k", "source"),
        ("t5", "decoder.block.0.layer.1.EncDecAttention.q", "target"),
    ],
)
def test_hugging_faces_padding_is_left_out(kind, name, side):
    real, target = REAL.flip(1) if side == "left" else REAL, REAL.flip(0)
    ids = torch.randint(3, 128, real.shape)
    batch = {"input_ids": ids * real, "attention_mask": real.long()}
    if kind == "t5":
        batch["labels"] = ids.where(target, -100)
    real = target if side == "target" else real
    assert_reports_the_error_on(
        real, tiny(kind), name, lambda net: net(**batch), calibration=[batch]
    )


@pytest.mark.parametrize("batch_first", [True, False])
def test_torchs_padding_is_left_out_whoever_passes_the_mask(batch_first):
    net = nn.TransformerEncoderLayer(32, 2, 64, batch_first=batch_first).eval()
    real = REAL[:, :8] if batch_first else REAL[:, :8].T  # square, so that the shape cannot tell

    def run(net, _=None):
        return net(X[:64].view(8, 8, 32), src_key_padding_mask=~REAL[:, :8])

    options = {"calibration": [None], "forward": run}
    assert_reports_the_error_on(real, net, "linear2", run, **options)


@pytest.mark.parametrize(
    "calibration",
    [
        X,
        (X, Y),
        [X, Y],
        X.double().numpy(),
        [(X.numpy(), Y.numpy())],
        {"input": X, "label": Y},
        iter([X]),
        DataLoader(TensorDataset(X, Y), 256),
    ],
    ids=lambda own: type(own).__name__,
)
def test_the_usual_forms_of_a_batch_give_one_result(calibration):
    net = mlp()
    wanted = compressed(copy.deepcopy(net), calibration=[X])(X)
    assert torch.equal(compressed(net, calibration=calibration)(X), wanted)


def test_a_network_of_two_inputs_gets_both():
    net = nn.Transformer(32, 2, 1, 1, 32, batch_first=True).eval()
    batch = X[:64].view(8, 8, 32), X[64:160].view(8, 12, 32), Y[:8]
    rows = nmd.nn.compress(net, 0.25, layers="linear1", calibration=[batch]).layers
    assert [row.calibrated for row in rows] == [True, True]


@pytest.mark.parametrize("calibration", ["some text", ["some text"], 5, (X, X[:, :16])])
def test_what_is_no_batch_is_explained(calibration):
    with pytest.raises((TypeError, ValueError), match="calibration"):
        compressed(mlp(), calibration=calibration)


def test_little_data_is_not_clearly_worse_than_none():
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    x, layers = x.float() / 16, (nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU())
    net = nn.Sequential(*layers, nn.Linear(64, 10))
    optimizer = torch.optim.Adam(net.parameters(), 3e-3)
    for rows in torch.randint(1200, (300, 128)):
        optimizer.zero_grad()
        functional.cross_entropy(net(x[rows]), y[rows]).backward()
        optimizer.step()

    def miss(calibration):
        return error(compressed(copy.deepcopy(net), 0.05, calibration=calibration)(x), net(x))

    blind = miss(None)
    assert sum(miss([x[i : i + 1]]) for i in range(4)) / 4 < 1.2 * blind  # rounding is luck too
    assert miss([x[:4]]) < blind
    assert miss([x[:1200]]) < 0.7 * blind


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.loud, self.quiet = nn.Linear(32, 128), nn.Linear(32, 128)

    def forward(self, x):
        return torch.relu_(self.loud(x)) + 0.05 * self.quiet(x)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_bytes_go_to_the_layer_that_moves_the_output(mode):
    net = Branches().requires_grad_(mode is torch.enable_grad)
    with mode():
        loud, quiet = nmd.nn.compress(net, 0.2, calibration=[X + 0], effort=0).layers
    assert loud.bytes_after > 1.5 * quiet.bytes_after
    assert all(own.grad is None for own in net.parameters())


def test_a_network_without_gradients_is_calibrated_all_the_same():
    options = {"calibration": [X], "forward": lambda net, x: net(x).argmax(1), "effort": 0}
    loud, quiet = nmd.nn.compress(Branches(), 0.2, **options).layers
    assert loud.calibrated
    assert loud.bytes_after == pytest.approx(quiet.bytes_after, rel=0.1)

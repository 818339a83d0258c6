"""Fresh layers train: their start, their surrogate gradient, and their threshold."""

import copy
import pickle

import dense
import pytest
import torch
from torch import nn
from torch.nn.functional import softshrink
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.nn import NMDConv2d, NMDEmbedding, NMDLinear

# Each gives its whole weight, in some order, for its input.
KINDS = {
    "linear": (lambda **more: NMDLinear(72, 80, 3, **more), torch.eye(72)),
    "embedding": (lambda **more: NMDEmbedding(80, 72, 3, **more), torch.arange(80)),
    "conv": (lambda **more: NMDConv2d(8, 80, 3, 3, **more), torch.eye(72).view(72, 8, 3, 3)),
}


@pytest.fixture(params=KINDS)
def kind(request):
    torch.manual_seed(0)
    return KINDS[request.param]


def weight_by_forward(layer, x):
    return layer(x) if layer.bias is None else (layer(x).flatten(1) - layer.bias).T


@pytest.mark.parametrize("leak", [0, 0.3])
def test_zeros_pass_their_share_of_the_gradient(kind, leak):
    (build, x), slope = kind, dense.gaussian(80, 72).float()
    layer = pickle.loads(pickle.dumps(build(leak=leak)))
    W, H, offset = parameters = [*layer.matrix.parameters()]
    wanted = softshrink(W @ H, -offset.item()).detach()
    kept = slope.where(wanted != 0, leak * slope)
    for weight in weight_by_forward(layer, x), layer.weight.flatten(1):
        assert_close(weight, wanted)
        found = torch.autograd.grad((weight * slope).sum(), parameters)
        assert_close(
            found, (kept @ H.T, W.T @ kept, (slope * wanted.sign()).sum()), atol=1e-4, rtol=1e-4
        )


def test_the_threshold_comes_back_from_beyond_zero(kind):
    build, x = kind
    layer = build()
    matrix, start = layer.matrix, layer.weight.detach().flatten(1).clone()
    optimizer = torch.optim.Adam([matrix.offset], -matrix.offset.item() / 5)
    for wanted in 2 * (matrix.W @ matrix.H).detach(), start:
        for _ in range(60):
            optimizer.zero_grad()
            (weight_by_forward(layer, x) - wanted).square().sum().backward()
            optimizer.step()
        assert (matrix.offset > 0) == (wanted is not start)
    assert (layer.weight == 0).float().mean() > 0.5


def test_reset_draws_a_new_layer_into_the_same_parameters(kind):
    build, x = kind
    layer = build(device="meta")
    layer.reset_parameters()
    parameters = [*layer.to_empty(device="cpu").parameters()]
    torch.manual_seed(1)
    layer.reset_parameters()
    torch.manual_seed(1)
    assert torch.equal(layer(x), build()(x))
    assert all(a is b for a, b in zip(parameters, layer.parameters(), strict=True))


@pytest.mark.parametrize("rank", [1, 2, 5, 64])
def test_the_start_has_the_dense_variance_at_every_rank(rank):
    torch.manual_seed(0)
    weight = NMDEmbedding(900, 800, rank).weight
    assert weight.std().item() == pytest.approx(1, rel=0.2)
    assert (weight == 0).float().mean().item() == pytest.approx(0.6, abs=0.04)
    assert rank == 1 or weight.any(1).all()


def test_adam_learns_a_planted_weight():
    torch.manual_seed(0)
    product = torch.randn(64, 3) @ torch.randn(3, 64) / 10
    wanted = softshrink(product, product.abs().quantile(0.9).item())
    layer = NMDLinear(64, 64, 4, bias=False)
    optimizer = torch.optim.Adam(layer.parameters(), 0.02)
    for _ in range(600):
        optimizer.zero_grad()
        (layer(torch.eye(64)).T - wanted).square().mean().backward()
        optimizer.step()
    assert dense.relative_error(layer.weight, wanted) < 0.05


def test_the_leak_survives_loading_and_compressed_layers_have_none(tmp_path):
    net = nn.Sequential(NMDLinear(20, 30, 2, leak=0.4), nn.Linear(30, 40))
    empty = copy.deepcopy(net)
    nmd.nn.compress(net, 0.3, layers="1", effort=0)
    nmd.nn.save_compressed(net, tmp_path / "net")
    assert [layer.leak for layer in nmd.nn.load_compressed(empty, tmp_path / "net")] == [0.4, 0]
    with pytest.raises(TypeError, match="decompress"):
        net[1].reset_parameters()
    with pytest.raises(ValueError, match="leak"):
        net[0].leak = 2

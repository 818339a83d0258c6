"""One suite over every kind of layer."""

import copy
import pickle

import dense
import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.nn import NMDConv2d, NMDEmbedding, NMDLinear

IMAGES = dense.gaussian(2, 4, 9, 8).float()
KINDS = {
    "linear": (lambda: nn.Linear(20, 30), NMDLinear.from_linear, dense.gaussian(2, 5, 20).float()),
    "no bias": (
        lambda: nn.Linear(20, 30, False),
        NMDLinear.from_linear,
        dense.gaussian(20).float(),
    ),
    "embedding": (
        lambda: nn.Embedding(30, 20, padding_idx=2),
        NMDEmbedding.from_embedding,
        torch.tensor([[1, 2, 29], [0, 1, 7]]),
    ),
    "conv": (lambda: nn.Conv2d(4, 12, 3, 2, 1), NMDConv2d.from_conv2d, IMAGES),
    "odd conv": (
        lambda: nn.Conv2d(4, 12, (2, 3), 1, "same", (1, 2), 2, padding_mode="reflect"),
        NMDConv2d.from_conv2d,
        IMAGES,
    ),
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=[(kind, way) for kind in KINDS for way in ("fitted", "packed")], ids=str)
def case(request):
    """A layer, an input, and the dense layer that it came from."""
    (build, convert, x), way = KINDS[request.param[0]], request.param[1]
    source = build()
    if way == "fitted":
        return convert(source, rank=4), x, source
    net = nn.Sequential(source)
    nmd.nn.compress(net, 0.4, effort=0)
    return net[0], x, source


def test_it_equals_the_dense_layer_with_its_weight(case):
    layer, x, source = case
    assert (layer.bias is None) == (getattr(source, "bias", None) is None)
    assert type(layer.to_dense()) is type(source)
    assert_close(layer.to_dense()(x), layer(x))
    source.weight.data.copy_(layer.weight)
    assert_close(source(x), layer(x))


def test_it_trains_and_holds_no_dense_weight(case):
    layer, x, source = case
    wanted, optimizer = 3 * layer(x).detach(), torch.optim.Adam(layer.parameters(), 0.01)
    losses = []
    for _ in range(80):
        optimizer.zero_grad()
        losses.append((layer(x) - wanted).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.7 * losses[0]
    assert all(p.grad is not None for p in layer.parameters())
    assert len(pickle.dumps(layer)) < 4 * source.weight.numel() + 4000
    for other in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        assert torch.equal(other(x), layer(x))


def test_the_cache_follows_the_parameters(case):
    layer, x, _ = case
    plain, layer.cache = copy.deepcopy(layer), True
    with torch.no_grad():
        assert layer._dense_matrix() is layer._dense_matrix()
        for parameter in (*layer.parameters(), *plain.parameters()):
            parameter.mul_(2)
        assert_close(layer(x), plain(x))
    layer(x).sum().backward()
    assert all(p.grad is not None for p in layer.matrix.parameters())


def test_autocast_and_other_dtypes(case):
    layer, x, source = case
    with torch.autocast("cpu"):
        low = layer(x)
        assert low.dtype == source(x).dtype
    low.sum().backward()
    assert dense.relative_error(low, layer(x).detach()) < 0.03
    wide = layer.double()(x.double() if x.is_floating_point() else x)
    assert wide.dtype == torch.float64


def test_export_and_compile(case):
    layer, x, _ = case
    assert_close(torch.export.export(layer, (x,)).module()(x), layer(x))
    torch.compiler.reset()
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    found, wanted = (
        torch.autograd.grad(f(x).square().sum(), [*layer.parameters()]) for f in (compiled, layer)
    )
    assert_close(found, wanted)


@pytest.mark.parametrize(
    ("build", "build_dense"),
    [
        (lambda: NMDLinear(300, 200, 16), lambda: nn.Linear(300, 200)),
        (lambda: NMDEmbedding(300, 200, 16), lambda: nn.Embedding(300, 200)),
        (lambda: NMDConv2d(30, 200, 3, 16), lambda: nn.Conv2d(30, 200, 3)),
    ],
)
def test_a_new_layer_has_the_dense_layers_scale(build, build_dense):
    weight, wanted = build().weight, build_dense().weight
    assert weight.shape == wanted.shape
    assert weight.std().item() == pytest.approx(wanted.std().item(), rel=0.1)


def test_gradcheck():
    layer = NMDLinear(5, 4, 2, dtype=torch.float64, leak=0)
    names, values = zip(*layer.named_parameters(), strict=True)

    def call(*values):
        return torch.func.functional_call(
            layer, dict(zip(names, values, strict=True)), dense.gaussian(3, 5)
        )

    assert torch.autograd.gradcheck(call, values)


def test_a_planted_weight_is_recovered_from_a_pruned_layer_in_its_dtype():
    wanted = NMDLinear(40, 50, 3, dtype=torch.float64).weight.detach()
    source = nn.Linear(40, 50, dtype=torch.float64).eval()
    prune.custom_from_mask(source, "weight", wanted != 0)
    source.weight_orig.data.copy_(wanted.where(wanted != 0, 9))
    layer = NMDLinear.from_linear(source, rank=3)
    assert dense.relative_error(layer.weight, wanted) < 1e-3
    assert (layer.weight.dtype, layer.training) == (torch.float64, False)
    assert layer.bias is not source.bias


def test_an_embedding_computes_only_its_rows_and_checks_them():
    layer = NMDEmbedding(100_000, 64, 2, padding_idx=0)
    with dense.LargestTensor() as seen:
        rows = layer(torch.tensor([0, 5]))
    assert seen.entries <= 200_000
    assert not rows[0].any()
    for wrong in -1, 100_000:
        with pytest.raises(IndexError):
            layer(torch.tensor([wrong]))


def test_bad_arguments():
    with pytest.raises(ValueError, match="from 1 to 4"):
        NMDLinear(4, 9, 5)
    with pytest.raises(TypeError, match=r"nn\.Linear, not a Conv2d"):
        NMDLinear.from_linear(nn.Conv2d(1, 1, 1), 1)

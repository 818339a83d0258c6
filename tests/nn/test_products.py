"""Layers multiply from their codes, in every form, as the dense weight would."""

import copy
import re
from functools import cache

import dense
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torch_relunmd as nmd

NOISE = dense.gaussian(160, 144).float()
THIN = NOISE[:, :4] @ NOISE[:4]
WEIGHTS = {  # the form that each must get, its weight and its budget
    "grid": (NOISE, 0.13),
    "low rank 4 in .* grid in .* sparse": (THIN + 0.2 * NOISE**3, 0.1),
    "sparse": (NOISE * (NOISE.abs() > 1.6), 0.04),
    "low rank": (THIN, 0.02),
    "signed": (functional.softshrink(THIN, 2), 0.025),
    "softmax": (THIN.softmax(1), 0.025),
}


@cache
def compressed(form, kind):
    weight, budget = WEIGHTS[form]
    layer = {
        "linear": lambda: nn.Linear(144, 160),
        "conv": lambda: nn.Conv2d(16, 160, 3, 2, 1),
        "embedding": lambda: nn.Embedding(160, 144),
    }[kind]()
    layer.weight.data.copy_(weight.view_as(layer.weight))
    net = nn.Sequential(layer)
    nmd.nn.compress(net, budget + 0.007 * (kind != "embedding"), effort=0.5)
    return net[0]


@pytest.fixture(params=WEIGHTS)
def form(request):
    return request.param


def assert_near(found, wanted):
    for own, other in zip(found, wanted, strict=True):
        assert_close(own, other, rtol=1e-3, atol=1e-4 * float(other.detach().abs().max()))


def test_each_weight_gets_its_form(form):
    assert re.match(form, compressed(form, "linear").matrix.describe())


@pytest.mark.parametrize("shape", [(144,), (2, 3, 144), (40, 144), (0, 144), (2, 16, 5, 6)])
def test_outputs_and_gradients_are_the_dense_weights(form, shape, back_end):
    layer = compressed(form, "conv" if len(shape) == 4 else "linear")
    x = dense.gaussian(*shape, seed=1).float().requires_grad_()
    if len(shape) == 4:
        wanted = functional.conv2d(x, layer.matrix().view(160, 16, 3, 3), layer.bias, 2, 1)
    else:
        wanted = x @ layer.matrix().T + layer.bias
    found, leaves = layer(x), [x, *layer.parameters()]
    assert found.shape == wanted.shape
    if x.numel():
        with torch.no_grad():
            assert_near([found, layer(x)], [wanted, wanted])
        assert_near(*(torch.autograd.grad(own.sin().sum(), leaves) for own in (found, wanted)))


@pytest.mark.parametrize("frozen", [False, True])
def test_a_packed_matrix_multiplies_from_both_sides(form, frozen):
    matrix = copy.deepcopy(compressed(form, "linear").matrix).requires_grad_(not frozen)
    U, V = (dense.gaussian(2, side, 3).float().requires_grad_() for side in matrix.shape)
    leaves = [U, V, *(() if frozen else matrix.parameters())]

    def derivatives(A):
        products = A @ V, A.T @ U
        loss = sum(product.sin().sum() for product in products)
        first = torch.autograd.grad(loss, leaves, create_graph=True)
        return *products, *first, *torch.autograd.grad(first[0].square().sum(), U)

    assert_near(derivatives(matrix), derivatives(matrix()))


def test_an_embedding_gives_its_rows(form, back_end):
    layer, index = compressed(form, "embedding"), torch.tensor([[159, 0], [7, 7]])
    assert_near([layer(index)], [layer.matrix()[index]])
    with torch.no_grad():
        assert_near([torch.cat([*map(layer, torch.arange(160).split(23))])], [layer.matrix()])
        with pytest.raises(IndexError):
            layer(index + 1)


def test_the_kernel_follows_tensors_that_move_or_are_replaced():
    layer = copy.deepcopy(compressed("low rank 4 in .* grid in .* sparse", "linear"))
    matrix, x = layer.matrix, NOISE[:2]
    changes = (
        lambda: setattr(matrix.grid_scale, "data", 2 * matrix.grid_scale.data),
        lambda: setattr(matrix, "grid_codes", ~matrix.grid_codes),
        lambda: matrix.share_memory().grid_codes.bitwise_not_(),
        lambda: matrix.load_state_dict(compressed("sparse", "linear").matrix.state_dict()),
    )
    with torch.no_grad():
        for change in changes:
            layer(x)
            change()
            assert_near([layer(x)], [x @ matrix().T + layer.bias])


def test_gradients_of_gradients_and_function_transforms(form):
    layer, x = compressed(form, "linear"), NOISE[:3].clone().requires_grad_()

    def penalty(call):
        (slope,) = torch.autograd.grad(call(x).square().sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), [x, *layer.parameters()])

    assert_near(penalty(layer), penalty(lambda x: x @ layer.matrix().T + layer.bias))
    assert_near(
        [torch.func.vmap(layer)(x), torch.func.jacrev(layer)(x[0])], [layer(x), layer.matrix()]
    )


@pytest.mark.parametrize("tokens", [1, 20])
def test_no_pass_holds_or_saves_the_dense_weight(form, tokens):
    layer, saved = compressed(form, "linear"), []
    x = NOISE[:tokens].clone().requires_grad_()
    with dense.LargestTensor() as seen:
        with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
            output = layer(x)
        torch.autograd.grad(output.sum(), [x, *layer.parameters()])
        with torch.no_grad():
            assert (layer.weight.shape, layer.weight.dtype) == (NOISE.shape, torch.float32)
    assert seen.entries < NOISE.numel() / 2
    assert sum(own.numel() for own in saved) < NOISE.numel()


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("tokens", [1, 20])
def test_a_cast_leaves_the_codes_alone(form, dtype, tokens):
    layer, x = compressed(form, "linear"), NOISE[:tokens]
    cast = copy.deepcopy(layer).type(dtype).requires_grad_(False)
    assert_close(dict(cast.named_buffers()), dict(layer.named_buffers()), rtol=0, atol=0)
    assert cast(x.to(dtype)).dtype == cast.weight.dtype == dtype
    assert dense.relative_error(cast(x.to(dtype)), layer(x).detach()) < 0.03


def test_a_wrong_input_gets_torchs_error(form):
    for x in NOISE[:1, :143], NOISE[:1].double():
        with pytest.raises(RuntimeError, match=r"shapes|dtype"):
            compressed(form, "linear")(x)


@pytest.mark.parametrize("form", [*WEIGHTS][:3])
def test_the_kernel_refuses_integers_that_were_overwritten(form):
    layer = copy.deepcopy(compressed(form, "linear"))
    for name, own in layer.named_buffers():
        if name.endswith("widths"):
            own.fill_(200)
    for mode in torch.enable_grad, torch.no_grad:
        with mode(), pytest.raises(ValueError, match="damaged"):
            layer(NOISE[:1])


def test_training_every_value_beats_training_scales_and_saves_as_small(tmp_path):
    x, losses, sizes = NOISE[:, :40], [], []
    for train_values in False, True:
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(40, 60))
        nmd.nn.compress(net, 0.2, train_values=train_values)
        optimizer = torch.optim.Adam(net.parameters(), 0.01)
        for _ in range(150):
            optimizer.zero_grad()
            (loss := functional.mse_loss(net(x), x @ NOISE[:40, :60] / 12)).backward()
            optimizer.step()
        nmd.nn.save_compressed(net, tmp_path / "net")
        loaded = nmd.nn.load_compressed(nn.Sequential(nn.Linear(40, 60)), tmp_path / "net")
        assert_close(loaded(x), net(x))
        losses.append(loss.item())
        sizes.append((tmp_path / "net").stat().st_size)
    assert losses[1] < 0.1 * losses[0]
    assert sizes[0] == pytest.approx(sizes[1], abs=16)

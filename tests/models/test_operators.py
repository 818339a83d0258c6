"""Products, rankings and mini-batches of every kind of model, against its dense matrix."""

import copy
import pickle

import dense
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.kernels import search
from torch_relunmd.kernels.tiled import tiling
from torch_relunmd.models import operator

_, W, H = dense.planted(14, 23, 3)
MODELS = {
    "general": lambda: nmd.ReLUNMD.from_factors(W, H, offset=-2.5, learn_offset=True, ceiling=1),
    "signed": lambda: nmd.SignedNMD.from_factors(W, H, offset=-3.5, learn_offset=True),
    "symmetric": lambda: nmd.SymmetricReLUNMD.from_factors(H.T, offset=-3.0),
    "exact diagonal": lambda: nmd.SymmetricReLUNMD.from_factors(
        H.T, offset=-3.5, learn_offset=True, diagonal=H[0].relu()
    ),
}


@pytest.fixture(params=MODELS)
def model(request, monkeypatch):
    monkeypatch.setattr(tiling, "_CPU_TILE_ENTRIES", 60)
    return MODELS[request.param]()


def operand(*shape):
    return dense.gaussian(*shape, seed=7).relu()


PRODUCTS = {
    "vector": (lambda A, V: A @ V, lambda m, n: (n,)),
    "batch": (lambda A, V: A @ V, lambda m, n: (2, 3, n, 4)),
    "no columns": (lambda A, V: A @ V, lambda m, n: (n, 0)),
    "transposed": (lambda A, V: A.T @ V, lambda m, n: (2, m, 3)),
    "from the left": (lambda A, V: V @ A, lambda m, n: (2, 5, m)),
    "as a layer": (lambda A, V: V @ A.T, lambda m, n: (5, n)),
}


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("name", PRODUCTS)
def test_a_product_and_its_first_two_derivatives(model, name, frozen):
    product, shape = PRODUCTS[name]
    V = operand(*shape(*model.shape)).requires_grad_()
    variables = [V] if frozen else [V, *model.parameters()]
    model.requires_grad_(not frozen)

    def derivatives(result):
        first = torch.autograd.grad(result.sin().sum(), variables, create_graph=True)
        return result, first, torch.autograd.grad(sum(g.square().sum() for g in first), variables)

    assert_close(derivatives(product(model, V)), derivatives(product(model(), V)))
    assert (operator._kept_nonzeros(model) is not None) == frozen


@pytest.mark.parametrize(
    "convert",
    [torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr, sp.csc_array, torch.Tensor.numpy],
)
def test_other_kinds_of_operand(model, convert, monkeypatch):
    monkeypatch.setattr(operator, "_LEAST_BLOCK", 50)
    V = operand(model.shape[1], 40)
    for found in model @ convert(V), (convert(V.T.contiguous()) @ model.T).T:
        assert_close(found, model() @ V)
        slopes = [
            torch.autograd.grad(y.sin().sum(), model.parameters()) for y in (found, model() @ V)
        ]
        assert_close(*slopes)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # torch's own, in forward mode
@pytest.mark.parametrize("frozen", [False, True])
def test_a_product_under_function_transforms(model, frozen):
    A, v = model.requires_grad_(not frozen)().detach(), operand(model.shape[1])
    assert_close(torch.func.hessian(lambda v: (model @ v).square().sum())(v), 2 * A.T @ A)
    assert_close(torch.func.vmap(lambda u: u @ model)(A.T), A.T @ A)


def test_a_frozen_model_stays_sparse_in_a_compiled_network():
    model, V = MODELS["general"]().requires_grad_(False), operand(23, 2)
    assert_close(torch.compile(lambda V: model @ V.sin(), backend="eager")(V), model() @ V.sin())
    assert operator._kept[model].both_ways is not None


def test_a_wrong_operand_is_named(model):
    V = operand(model.shape[1], 2)
    for wrong, words in (V[1:], "rows"), (V * 1j, "complex"), (model.T, "to_sparse"):
        with pytest.raises((TypeError, ValueError), match=words):
            model @ wrong


def test_a_wide_sparse_operand_is_never_dense():
    model = nmd.ReLUNMD((10, 20_000), 2, seed=0)
    V = sp.random_array((20_000, 300), density=1e-3, random_state=0, dtype="f")
    with dense.LargestTensor() as largest:
        found = model @ V
    assert_close(found.detach().numpy(), model().detach().numpy() @ V)
    assert largest.entries < 20_000 * 300 / 4


def test_a_frozen_model_follows_every_change_and_copies_hold_no_more():
    model, V = MODELS["general"]().requires_grad_(False), operand(23, 2)
    size = len(pickle.dumps(model))
    changes = (
        lambda: None,
        lambda: model.W.data.neg_(),
        lambda: setattr(model, "ceiling", 0.1),
        lambda: model.offset.add_(9),
        lambda: model.offset.sub_(10),
    )
    for change in changes:
        change()
        assert_close(model @ V, model() @ V)
    assert len(pickle.dumps(model)) < size + 20
    with torch.inference_mode():
        model.float() @ V
    assert_close(copy.deepcopy(model).T @ model(), model.T() @ model())


@given(
    m=st.integers(1, 30),
    n=st.integers(2, 900),
    k=st.sampled_from([0, 1, 2, 7, 900]),
    share=st.sampled_from([0, 0.1, 0.995]),
    block=st.sampled_from([300, 5000]),
    convert=st.sampled_from([torch.clone, torch.Tensor.to_sparse, sp.coo_array, nmd.Target]),
)
def test_topk_equals_that_of_the_dense_scores(monkeypatch, m, n, k, share, block, convert):
    monkeypatch.setattr(search, "_CPU_BLOCK", block)
    model, k = nmd.ReLUNMD.from_factors(*dense.planted(m, n, 2)[1:], offset=-1), min(k, n)
    X, rows = dense.random_mask(m, n, share).double(), torch.arange(-m, m, 3)
    values, columns = model.topk(rows, k, exclude=convert(X))
    wanted = model.latent().masked_fill(X != 0, -torch.inf)[rows].topk(k)
    assert_close(values, wanted.values)
    assert torch.equal(columns, wanted.indices.where(wanted.values > -torch.inf, -1))


def test_latent_scores(model):
    first, second = model._factors()
    theta = first @ second + (0 if isinstance(model, nmd.SignedNMD) else model.offset)
    assert_close(model.rows([3, 0], latent=True), theta[[3, 0]])
    assert_close(model.entries([3, 0], [3, 9], latent=True), theta[[3, 0], [3, 9]])
    for rows in 3, slice(2, 9), [], torch.tensor([[1], [4]]):
        assert_close(model.topk(rows, 4), tuple(theta[rows].topk(4)))
    assert model.topk([], 4, exclude=theta)[1].shape == (0, 4)


def test_topk_holds_no_whole_matrix_and_names_bad_arguments():
    model = nmd.ReLUNMD((300, 60_000), 2, seed=0)
    with dense.LargestTensor() as largest:
        model.topk(slice(None), 3)
    assert largest.entries < 300 * 60_000 / 8
    with pytest.raises(ValueError, match="from 0 to 60000"):
        model.topk(0, 60_001)
    with pytest.raises(ValueError, match="whole matrix"):
        model.topk([0], 1, exclude=torch.ones(1, 60_000))


@pytest.mark.parametrize("share_known", [1, 0.8, 0.3])
def test_the_losses_of_batches_add_up_to_the_whole(model, back_end, share_known):
    X, known = dense.sparse_noise(23, 23).clamp(max=0.5), dense.random_mask(23, 23, share_known)
    X, known = (X + X.T)[: model.shape[0]], (known & known.T)[: model.shape[0]]
    model.loss, model.zero_weight = nmd.optim.Huber(0.3), 0.5
    batches = [*torch.arange(len(X)).roll(5).split(6), slice(0, 0)]
    losses = (
        sum(model.latent_loss(X[i], rows=i, mask=known[i], weights=X[i] + 1) for i in batches),
        model.latent_loss(X, mask=known, weights=X + 1),
    )
    assert_close(*[(loss, torch.autograd.grad(loss, model.parameters())) for loss in losses])
    with pytest.raises(ValueError, match="rows="):
        model.latent_loss(X[:3])


def test_the_latent_loss_refuses_a_second_derivative_but_not_a_second_backward_pass():
    model = MODELS["general"]()
    loss = model.latent_loss(dense.sparse_noise(14, 23).clamp(max=1))
    (slope,) = torch.autograd.grad(3 * loss, model.W, create_graph=True)
    assert_close(torch.autograd.grad(loss, model.W, retain_graph=True)[0], slope / 3)
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.grad(loss + slope.square().sum(), model.W)


def test_a_signed_offset_above_zero_gets_only_a_gradient_that_leads_back():
    model = nmd.SignedNMD.from_factors(W, H, offset=0.3, learn_offset=True)
    losses = (
        model.latent_loss,
        lambda X: (model() - X).square().sum(),
        lambda X: (model @ torch.eye(23) - X).square().sum(),
    )
    for loss in losses:
        assert torch.autograd.grad(loss(W @ H / 2), model.offset)[0] > 0
        assert torch.autograd.grad(loss(W @ H * 2), model.offset)[0] == 0

import copy
import pickle

import dense
import pytest
import torch
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.kernels.tiled import tiling


@pytest.fixture(params=["general", "symmetric", "exact diagonal"])
def case(request, monkeypatch):
    """A model with a learned offset, and a function that gives its dense matrix plainly."""
    monkeypatch.setattr(tiling, "_CPU_TILE_ENTRIES", 12)
    options = {"offset": -0.3, "learn_offset": True}
    if request.param == "general":
        model = nmd.ReLUNMD.from_factors(*dense.planted(9, 11)[1:], **options)
        return model, lambda: (model.W @ model.H + model.offset).relu()
    diagonal = dense.gaussian(11).relu() if request.param == "exact diagonal" else None
    model = nmd.SymmetricReLUNMD.from_factors(dense.gaussian(11, 3), diagonal=diagonal, **options)

    def matrix():
        fitted = (model.U @ model.U.T + model.offset).relu()
        return fitted if diagonal is None else fitted.diagonal_scatter(diagonal)

    return model, matrix


V = dense.gaussian(11, 2, seed=5)
I, J = torch.tensor([[0], [4], [-1]]), torch.tensor([4, 10, 0])  # noqa: E741
VIEWS = {
    "forward": (lambda model: model(), lambda X: X),
    "rows": (lambda model: model.rows([3, 0, 3, -1]), lambda X: X[[3, 0, 3, -1]]),
    "one row": (lambda model: model.rows(2), lambda X: X[2]),
    "no rows": (lambda model: model.rows([]), lambda X: X[:0]),
    "a slice": (lambda model: model.rows(slice(2, 7, 2)), lambda X: X[2:7:2]),
    "a grid of rows": (lambda model: model.rows(I), lambda X: X[I]),
    "entries": (lambda model: model.entries(I, J), lambda X: X[I, J]),
    "times a matrix": (lambda model: model @ V, lambda X: X @ V),
    "times a vector": (lambda model: model @ V[:, 0], lambda X: X @ V[:, 0]),
}


@pytest.mark.parametrize("view", VIEWS)
def test_values_and_gradients_equal_the_dense_formula(case, view):
    (model, matrix), (ours, plain) = case, VIEWS[view]
    found, expected = ours(model), plain(matrix())
    assert_close(found, expected)
    gradients = [torch.autograd.grad(y.sin().sum(), model.parameters()) for y in (found, expected)]
    assert_close(*gradients)


def test_the_product_is_differentiable_in_its_argument(case):
    assert torch.autograd.gradcheck(lambda V: case[0] @ V, V.clone().requires_grad_())


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_to_sparse(case, layout):
    model, matrix = case
    sparse = model.to_sparse(layout=layout)
    assert sparse.layout == layout
    assert len(sparse.values()) == matrix().count_nonzero()
    assert_close(sparse.to_dense(), matrix())


def test_error(case, back_end):
    model, matrix = case
    X, known = dense.sparse_noise(11, 11), dense.random_mask(11, 11)
    X, known = (X + X.T)[: model.shape[0]], (known & known.T)[: model.shape[0]]
    assert model.error(X) == pytest.approx(dense.relative_error(matrix(), X))
    assert model.error(X, mask=known) == pytest.approx(dense.relative_error(matrix(), X, known))


def test_copies_work_after_a_backward_pass(case):
    model = case[0]
    model.latent_loss(model().detach() * 2).backward()
    for other in copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        assert torch.equal(other(), model())


def test_latent_keeps_the_negative_entries():
    _, W, H = dense.planted()
    assert_close(nmd.ReLUNMD.from_factors(W, H, offset=0.5).latent(), W @ H + 0.5)


def test_the_offset_is_a_parameter_only_if_it_is_learned():
    fixed, learned = nmd.ReLUNMD((4, 5), 2, offset=1.5), nmd.ReLUNMD((4, 5), 2, offset="learn")
    assert list(dict(fixed.named_parameters())) == ["W", "H"]
    assert list(dict(learned.named_parameters())) == ["W", "H", "offset"]
    learned.load_state_dict(fixed.state_dict())
    assert torch.equal(learned(), fixed())


def test_a_seed_fixes_the_factors_and_spares_the_global_generator():
    before = torch.get_rng_state()
    first, second = (nmd.ReLUNMD((200, 300), 8, seed=3) for _ in range(2))
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(first(), second())
    assert 0.8 < first.latent().std() < 1.2


def test_a_dense_result_beyond_memory_is_refused_and_its_parts_are_not():
    model = nmd.ReLUNMD((2_000_000, 2_000_000), 1, seed=0)
    for whole in model, model.latent:
        with pytest.raises(MemoryError, match=r"rows.*to_sparse"):
            whole()
    assert model.rows([5]).shape == (1, 2_000_000)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: nmd.ReLUNMD((4, 5), 5), "from 1 to 4"),
        (lambda: nmd.ReLUNMD(4, 2), "pair"),
        (lambda: nmd.ReLUNMD((4, 5), 2, offset="fit"), '"learn"'),
        (lambda: nmd.SymmetricReLUNMD(0, 1), "size"),
        (lambda: nmd.ReLUNMD.from_factors(torch.ones(4, 2), torch.ones(3, 5)), r"\(r, n\)"),
        (lambda: nmd.SymmetricReLUNMD.from_factors(torch.ones(4, 2) / 0), r"at \(0, 0\)"),
        (lambda: nmd.ReLUNMD((4, 5), 2) @ torch.ones(4), "5 rows"),
        (lambda: nmd.ReLUNMD((4, 5), 2).error(torch.ones(5, 4)), "must match"),
    ],
)
def test_bad_arguments(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()

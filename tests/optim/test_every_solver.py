"""What must hold for each solver."""

import copy
import io
import pickle
from functools import partial

import dense
import pytest
import scipy.sparse as sp
import torch
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd import native, optim
from torch_relunmd.optim.registry import SOLVERS

GENERAL = {
    **{name: solver for name, solver in SOLVERS.items() if name not in ("auto", "aapb", "apb")},
    "em by rows": partial(optim.EM, row_variances=True),
    "lean 3b": partial(optim.ThreeBlock, exact=False),
    "lean anmd": partial(optim.ANMD, exact=False),
}
SYMMETRIC = {"symmetric lbfgs": optim.ScaledLBFGS, "aapb": optim.AAPB, "apb": SOLVERS["apb"]}


class Case:
    def __init__(self, name):
        self.name, self.symmetric = name, name in SYMMETRIC
        self.solver = (GENERAL | SYMMETRIC)[name]

    def model(self, seed=1, dtype=torch.float64, **options):
        if self.symmetric:
            return nmd.SymmetricReLUNMD(30, 3, seed=seed, dtype=dtype, **options)
        return nmd.ReLUNMD((30, 30), 3, seed=seed, dtype=dtype, **options)

    def planted(self, offset=0.0):
        if self.symmetric:
            return dense.planted_symmetric(30, offset=offset)[0]
        return dense.planted(30, 30, offset=offset)[0]

    def noise(self, seed=0):
        X = dense.sparse_noise(30, 30, seed)
        return X + X.T if self.symmetric else X

    def fitted(self, X, steps, model=None, **options):
        model = model or self.model()
        take(self.solver(model, X, **options), steps)
        return model


def take(solver, steps):
    for _ in range(steps):
        solver.step()


@pytest.fixture(params=[*GENERAL, *SYMMETRIC])
def case(request):
    return Case(request.param)


@pytest.mark.parametrize("masked_with_offset", [False, True])
def test_a_planted_solution_is_found(case, masked_with_offset):
    offset, known = 0.0, None
    if masked_with_offset:
        offset, known = 0.4, dense.random_mask(30, 30, 0.95)
        known = known & known.T
    X, model = case.planted(offset), case.model(offset=offset)
    solver = case.solver(model, X if known is None else X.where(known, torch.nan), mask=known)
    for _ in range(400):
        take(solver, 10)
        if solver.error < 1e-3:
            break
    assert solver.error == pytest.approx(dense.relative_error(model(), X, known), abs=1e-12)
    assert solver.error < 1e-3
    assert dense.relative_error(model(), X) < 2e-2


def test_sparse_equals_dense(case):
    X = case.noise()
    expected = case.fitted(X, 5)()
    for sparse in X.to_sparse_csr(), sp.coo_array(X.numpy()):
        assert torch.equal(case.fitted(sparse, 5)(), expected)


def test_plain_torch_equals_the_kernel(case, monkeypatch):
    expected = case.fitted(case.noise(), 20)()
    monkeypatch.setattr(native, "library", lambda: None)
    assert_close(case.fitted(case.noise(), 20)(), expected, rtol=1e-5, atol=1e-5)


def test_float32_is_near_float64(case):
    single = case.fitted(case.noise(), 4, case.model(dtype=torch.float32))
    assert dense.relative_error(single(), case.fitted(case.noise(), 4)().detach()) < 1e-2


@pytest.mark.parametrize("before", [0, 3, 25])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_fit_resumes_exactly_in_fresh_objects(case, before, dtype):
    X, model = case.noise() * 100, case.model(dtype=dtype)
    solver = case.solver(model, X)
    take(solver, before)
    saved = model.state_dict(), solver.state_dict()
    torch.save(saved, file := io.BytesIO())
    take(solver, 12)

    model_state, solver_state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    fresh = case.model(seed=9, dtype=dtype)
    resumed = case.solver(fresh, X.clone())
    resumed.load_state_dict(solver_state)
    fresh.load_state_dict(model_state)
    take(resumed, 12)
    assert_close(fresh.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_copies_go_on_alike(case):
    model = case.model()
    solver = case.solver(model, case.noise())
    take(solver, 3)
    copies = copy.deepcopy((model, solver)), pickle.loads(pickle.dumps((model, solver)))
    take(solver, 3)
    for other_model, other_solver in copies:
        take(other_solver, 3)
        assert torch.equal(other_model(), model())


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize(("frozen", "free"), ["WH", "HW"])
def test_a_frozen_factor_stays_and_the_other_is_fitted(name, frozen, free):
    X, W, H = dense.planted(30, 30)
    model = nmd.ReLUNMD.from_factors(W, H)
    getattr(model, free).data.copy_(getattr(Case(name).model(), free))
    getattr(model, frozen).requires_grad_(False)
    Case(name).fitted(X, 150, model)
    assert torch.equal(getattr(model, frozen), {"W": W, "H": H}[frozen])
    assert model.error(X) < 0.03


def test_a_wholly_frozen_model_stays(case):
    model = case.fitted(case.noise(), 2, case.model().requires_grad_(False))
    assert torch.equal(model(), case.model()())


def test_zero_rows_and_columns(case):
    X = case.planted()
    X[[3, 29]] = X[:, [3, 29]] = 0
    assert case.fitted(X, 200, case.model(dtype=torch.float32)).error(X) < 0.2


def test_an_all_zero_matrix(case):
    X, model = torch.zeros(30, 30), case.model(dtype=torch.float32)
    before = model.error(X)
    assert case.fitted(X, 100, model).error(X) < 0.2 * before


def test_set_target_follows_a_changing_matrix(case):
    model = case.model()
    solver = case.solver(model, case.noise(0))
    take(solver, 4)
    twin = copy.deepcopy(model)
    solver.set_target(case.noise(1) * 9)
    take(solver, 4)
    assert torch.equal(model(), case.fitted(case.noise(1) * 9, 4, twin)())


def test_a_change_from_outside_is_followed(case):
    model = case.model()
    solver = case.solver(model, case.noise())
    take(solver, 4)
    model.load_state_dict(case.model(seed=5).state_dict())
    take(solver, 3)
    assert torch.equal(model(), case.fitted(case.noise(), 3, case.model(seed=5))())


def test_a_learned_offset_is_fitted_or_refused_by_name(case):
    X, model = case.planted(offset=-0.8), case.model(offset="learn")
    if case.name in ("lbfgs", "symmetric lbfgs", "bcd", "ebcd"):
        assert case.fitted(X, 1500 if case.name == "bcd" else 300, model).offset.item() < -0.7
    else:
        with pytest.raises(ValueError, match="cannot learn the offset"):
            case.solver(model, X)


def test_l2_leads_to_the_soft_thresholded_svd(case):
    # Where X has no zeros the problem is linear, and has this answer.
    U = dense.gaussian(30, 3).abs()
    X, l2 = U @ U.T, 0.5
    if case.name.startswith("em"):
        with pytest.raises(ValueError, match="no l2 term"):
            case.solver(case.model(), X, l2=l2)
        return
    values, vectors = torch.linalg.eigh(X)
    shrunk = (values - (l2 / 2 if case.symmetric else l2)).relu()
    model = case.fitted(X, 3000 if case.name == "apb" else 500, l2=l2)
    assert dense.relative_error(model(), vectors * shrunk @ vectors.T) < 2e-3

import dense
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_relunmd as nmd
from torch_relunmd.decomposition import encoding


def rebuilt(model, codes):
    return (codes @ model.H + model.offset).relu()


@pytest.mark.parametrize("count", [1, 25])
def test_new_rows_get_their_planted_codes(count):
    X, W, H = dense.planted(40, 80, 4, offset=-0.5)
    model = nmd.ReLUNMD.from_factors(W[25:], H, offset=-0.5, learn_offset=True)
    codes = model.encode(X[:count].to_sparse(), tol=1e-9)
    torch.testing.assert_close(codes, W[:count], rtol=1e-5, atol=1e-5)
    assert torch.equal(model.H, H)
    assert model.H.requires_grad


@pytest.mark.parametrize("solver", ["auto", "ebcd"])
def test_encoding_the_training_rows_is_as_good_as_the_fit(solver):
    X = (dense.planted(120, 90, 8)[0] + dense.sparse_noise(120, 90) - 2).relu().float()
    fit = nmd.decompose(X, 6, solver=solver, max_iter=300)
    assert dense.relative_error(rebuilt(fit.model, fit.model.encode(X)), X) <= 1.01 * fit.error


@pytest.mark.parametrize(("name", "rank"), [("beaconfd", 2), ("phantom", 3)])
def test_so_it_is_at_a_rank_too_low_for_real_data(public_matrix, name, rank):
    X = torch.tensor(public_matrix(name).toarray()).float()
    model = nmd.decompose(X, rank, max_iter=1500).model
    rows = torch.arange(len(X)).flip(0)[::2]
    found = rebuilt(model, model.encode(X[rows], max_iter=300))
    assert (found - X[rows]).norm() <= 1.001 * (model.rows(rows) - X[rows]).norm()


@given(
    seed=st.integers(0, 99),
    share=st.sampled_from([0.3, 0.8, 1.0]),
    l2=st.sampled_from([0.0, 2.0]),
    signed=st.booleans(),
)
def test_no_row_of_the_model_gives_a_new_row_better_than_its_code(seed, share, l2, signed):
    kind = nmd.SignedNMD if signed else nmd.ReLUNMD
    model = kind.from_factors(*dense.planted(25, 12, 2, seed)[1:], offset=-0.3)
    X, known = 5 * dense.sparse_noise(9, 12, seed), dense.random_mask(9, 12, share, seed)
    codes = model.encode(X, mask=known, l2=l2, max_iter=0)
    found = kind.from_factors(codes, model.H, offset=-0.3)()
    losses = ((found - X) * known).square().sum(1) + l2 * codes.square().sum(1)
    others = ((model() - X[:, None]) * known[:, None]).square().sum(2) + l2 * model.W.square().sum(
        1
    )
    assert (losses <= others.amin(1) + 1e-9).all()


def test_an_exact_fit_is_encoded_exactly_whatever_the_tolerance():
    X, W, H = dense.planted()
    torch.testing.assert_close(nmd.ReLUNMD.from_factors(W, H).encode(X[5:], tol=0.1), W[5:])


def test_a_model_too_large_to_search_still_knows_its_training_rows(monkeypatch):
    monkeypatch.setattr(encoding, "_WORK", 0)
    monkeypatch.setattr(encoding, "_PASSES", 1)
    X, W, H = dense.planted()
    codes = nmd.ReLUNMD.from_factors(W, H).encode(X, max_iter=0)
    assert dense.relative_error((codes @ H).relu(), X) < 1e-12


@pytest.mark.parametrize(
    "options", [{"l2": 2}, {"l2": 0.3, "loss": "kl"}, {"l2": 1, "ceiling": 2}, {}]
)
@pytest.mark.parametrize("steps", [4, None])
def test_a_rows_code_does_not_depend_on_the_other_rows(options, steps):
    X = (dense.planted(100, 60, 4)[0] * dense.random_mask(100, 60, 0.5)).clamp(max=2)
    model, known = nmd.decompose(X[:80], 6, max_iter=50, **options).model, dense.random_mask(20, 60)
    together = model.encode(X[80:], mask=known, max_iter=steps)
    for row in range(0, 20, 3):
        alone = model.encode(X[None, 80 + row], mask=known[None, row], max_iter=steps)
        torch.testing.assert_close(alone[0], together[row], rtol=1e-4, atol=1e-4)


@given(seed=st.integers(0, 99), loss=st.sampled_from(["squared", "huber"]))
def test_a_code_is_a_minimum_of_its_penalised_loss(seed, loss):
    X, W, H = dense.planted(6, 30, 3, seed)
    model, X = nmd.ReLUNMD.from_factors(W, H, offset=-0.3), X + dense.sparse_noise(6, 30, seed)
    model.l2, model.loss = 0.7, nmd.optim.Huber(0.5) if loss == "huber" else loss
    found = nmd.ReLUNMD.from_factors(model.encode(X, tol=1e-8), H, offset=-0.3)
    cost = 2 * torch.nn.functional.huber_loss(found(), X, "sum", 0.5 if loss == "huber" else 1e9)
    (cost + 0.7 * found.W.square().sum()).backward()
    assert found.W.grad.abs().max() < 1e-4


def test_masked_and_zero_rows():
    X, W, H = dense.planted(10, 80, 3)
    X[4] = 0
    model, known = nmd.ReLUNMD.from_factors(W, H), dense.random_mask(10, 80, 0.6)
    codes = model.encode(X.where(known, torch.nan), mask=known)
    assert dense.relative_error(rebuilt(model, codes), X) < 1e-3


def test_a_symmetric_model_places_new_points():
    X, U = dense.planted_symmetric(60)
    codes = nmd.SymmetricReLUNMD.from_factors(U[:50]).encode(X[50:, :50], tol=1e-9)
    torch.testing.assert_close(codes, U[50:], rtol=1e-5, atol=1e-5)


def test_rows_of_another_length_are_refused():
    with pytest.raises(ValueError, match="5 columns, but the new rows have 4"):
        nmd.ReLUNMD((4, 5), 2).encode(torch.ones(3, 4))

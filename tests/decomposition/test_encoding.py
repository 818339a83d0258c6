import dense
import pytest
import torch

import torch_relunmd as nmd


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

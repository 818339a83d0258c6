import math
from unittest import mock

import dense
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pass_cases import cases, check, check_objective, objective_cases

import torch_relunmd as nmd
from torch_relunmd import native
from torch_relunmd.kernels import Factors, residual_pass


@given(case=cases(), count=st.integers(1, 3))
def test_the_pass_equals_the_dense_formula(variant, threads, case, count):
    threads(count)
    check(**case)


@given(case=cases(symmetric=True), diagonal=st.booleans())
def test_the_symmetric_pass_equals_the_dense_formula(variant, case, diagonal):
    counted = None if diagonal else ~torch.eye(len(case["X"]), dtype=torch.bool)
    check(**case, counted=counted, symmetric=True, diagonal=diagonal)


@given(data=st.data(), symmetric=st.booleans(), count=st.integers(1, 3))
def test_a_shortlist_gives_the_dense_formula_as_factors_move(
    variant, always_skip, threads, data, symmetric, count
):
    threads(count)
    case = data.draw(cases(symmetric))
    target = nmd.Target(case["X"], mask=case["known"], dtype=case["dtype"])
    for step, share in enumerate([0, 0.02, 0.1, 1]):
        W, H, offset = case["theta"]
        W, Ht = (
            side.where(dense.random_mask(len(side), 1, 1 - share, seed=step), -side.roll(1, 1))
            for side in (W, H.T)
        )
        case["theta"] = Factors(W, (W if symmetric else Ht).T, offset)
        check(**case, target=target, symmetric=symmetric)


@given(case=objective_cases())
def test_every_objective_gives_its_losses_and_their_gradient(variant, case):
    check_objective(**case)


@given(case=objective_cases())
def test_a_shortlist_serves_every_objective(always_skip, case):
    check_objective(**case)


def wide_case(m, n, rank):
    W, H = dense.gaussian(m, rank).sign(), dense.gaussian(rank, n, seed=1).sign()
    return {
        "X": dense.random_mask(m, n, 0.05).double(),
        "known": dense.random_mask(m, n, 0.9, seed=1),
        "theta": Factors(W, H, -8.0),
        "right": H.T,
        "left": W.T,
        "leak": 0.5,
        "pattern": False,
        "dtype": torch.float32,
    }


def test_a_matrix_wider_than_the_cache(variant):
    check(**wide_case(70, 9000, 40))


def test_a_shortlist_wider_than_the_cache(variant, always_skip):
    case = wide_case(70, 9000, 40)
    target = nmd.Target(case["X"], mask=case["known"], dtype=case["dtype"])
    check(**case, target=target)
    case["theta"].H[:, ::50] *= -1
    check(**case, target=target)


@pytest.mark.skipif(not native.library(), reason="needs the compiled kernel")
def test_the_kernel_starts_its_own_threads_where_torch_has_no_openmp(threads):
    threads(3)
    with mock.patch.object(native.library(), "parallel", None):
        check(**wide_case(300, 500, 20))


def test_a_nan_in_the_factors_shows_in_the_loss(variant):
    W, H = -torch.ones(50, 2), torch.ones(2, 300)
    W[31, 1] = torch.nan
    X = torch.zeros(50, 300)
    X[0, 0] = 1
    assert math.isnan(residual_pass(nmd.Target(X))(Factors(W, H)).latent_loss)


def test_sums_stay_accurate_past_2_to_the_31_entries(back_end):
    # Every entry adds 0.01; one float32 sum would stop growing near 2.6e5.
    size = 47_000
    corner = torch.sparse_coo_tensor([[size - 1]] * 2, [1.0], (size, size), check_invariants=True)
    W = torch.full((size, 1), 0.1)
    W[-1] = 1
    found = residual_pass(nmd.Target(corner))(
        Factors(W, torch.ones(1, size)), right=torch.ones(size, 1)
    )
    assert found.true_loss == pytest.approx((size - 1) * (0.01 * size + 1), rel=1e-4)
    assert found.right[-1] == size - 1

import math
from unittest import mock

import dense
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_relunmd as nmd
from torch_relunmd import native
from torch_relunmd.kernels import Factors, residual_pass


@st.composite
def cases(draw, symmetric=False):
    # Small integers make every sum exact, so both precisions must match to the last bit,
    # and they put many entries of Θ exactly at zero.
    sides = st.one_of(st.integers(1, 20), st.integers(1, 420))
    m, rank = draw(sides), draw(st.one_of(st.integers(1, 6), st.integers(1, 70)))
    n = m if symmetric else draw(sides)
    generator = torch.Generator().manual_seed(draw(st.integers(0, 1000)))

    def integers(*shape, low=-1):
        return torch.randint(low, 2, shape, generator=generator).double()

    def chosen(share):
        indices = torch.rand(m, n, generator=generator) < share
        return indices.triu() | indices.triu().T if symmetric else indices

    X = chosen(draw(st.sampled_from([0, 0.003, 0.1, 0.6, 1]))).double()
    known = draw(st.sampled_from([None, 0.05, 0.9]))
    if known is not None:
        known = chosen(known)
        known[0, 0] = True
    W = integers(m, rank)
    H = W.T if symmetric else draw(st.sampled_from([integers(rank, n), integers(n, rank).T]))
    widths = st.one_of(st.none(), st.just(rank), st.integers(1, 70))
    right, left = draw(widths), draw(widths)
    return {
        "X": X,
        "known": known,
        "theta": Factors(W, H, draw(st.sampled_from([0.0, 1.0, -2.0, -6.0, -100.0]))),
        "right": right and integers(n, right),
        "left": left and integers(m, left).T,
        "leak": draw(st.sampled_from([1.0, 0.0, 0.5])),
        "pattern": draw(st.booleans()),
        "dtype": draw(st.sampled_from([torch.float32, torch.float64])),
    }


def check(X, known, theta, right, left, leak, pattern, dtype, counted=None, target=None, **kind):
    target = target or nmd.Target(X, mask=known, dtype=dtype)
    assert target.scale == 1
    cast = lambda matrix: None if matrix is None else matrix.to(dtype)  # noqa: E731
    found = residual_pass(target, **kind)(
        Factors(cast(theta.W), cast(theta.H), theta.offset),
        right=cast(right),
        left=cast(left),
        total=True,
        leak=leak,
        pattern=pattern,
    )
    if counted is not None:
        known = counted if known is None else known & counted
    full = theta.W @ theta.H + theta.offset
    E = full - dense.project(full, X, known)
    E = torch.where(full > 0, E, leak * E)
    E = (E != 0).double() if pattern else E
    assert found.latent_loss == pytest.approx(dense.latent_loss(full, X, known).item(), rel=1e-5)
    assert found.true_loss == pytest.approx(dense.true_loss(full, X, known).item(), rel=1e-5)
    assert found.total == pytest.approx(E.sum().item(), rel=1e-5)
    if right is not None:
        assert torch.equal(found.right.double(), E @ right)
    if left is not None:
        assert torch.equal(found.left.double(), left @ E)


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

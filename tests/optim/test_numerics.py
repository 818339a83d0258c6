import math
from fractions import Fraction

import dense
import pytest
import scipy.integrate
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.optim.aapb import cubic_root
from torch_relunmd.optim.em import censored_moments


@given(st.floats(-100, 100), st.floats(-300, 300))
def test_the_cubic_is_solved_at_any_scale(log_a, log_c):
    a, c = 10**log_a, 10**log_c
    low, high = (Fraction(cubic_root(a, c) * factor) for factor in (1 - 1e-14, 1 + 1e-14))
    assert low**3 - Fraction(a) * low**2 < c < high**3 - Fraction(a) * high**2


def test_the_cubic_with_zero_terms():
    assert [cubic_root(0, 0), cubic_root(3, 0), cubic_root(0, 8)] == pytest.approx([0, 3, 2])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("g", [0.5, 3, 5.5, 6.5, 40, 60, 1e3, 1e6])
def test_em_is_accurate_far_into_the_tail(dtype, g):
    def moment(power):  # of t = -gz, whose density is exp(-t - t²/2g²)
        density = lambda t: t**power * math.exp(-t - t * t / (2 * g * g))  # noqa: E731
        return scipy.integrate.quad(density, 0, math.inf)[0]

    mean, square = moment(1) / moment(0), moment(2) / moment(0)
    shift, variance = censored_moments(torch.tensor(g, dtype=dtype))
    assert float(shift) == pytest.approx(g + mean / g, rel=1e-5)
    assert float(variance) == pytest.approx((square - mean**2) / g**2, rel=2e-2)


def test_em_is_finite_at_the_extremes():
    shift, variance = censored_moments(torch.tensor([-1e30, -50, 0, 1e30]))
    assert_close(shift, torch.tensor([0, 0, math.sqrt(2 / math.pi), 1e30]))
    assert_close(variance, torch.tensor([1, 1, 1 - 2 / math.pi, 0]))


def test_em_recovers_from_a_start_thousands_of_deviations_off():
    X, W, H = dense.planted()
    fit = nmd.decompose(X.float(), solver="em", init=(W * 1e4, -H), max_iter=60)
    assert all(math.isfinite(record.error) for record in fit.history)
    assert fit.error < 1e-2 * fit.history[0].error


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("BCD", dense.latent_loss),
        ("EBCD", dense.latent_loss),
        ("ANMD", dense.latent_loss),
        ("CoordinateDescent", dense.true_loss),
        ("ScaledLBFGS", dense.true_loss),
    ],
)
@given(
    seed=st.integers(0, 999),
    rank=st.integers(1, 6),
    offset=st.sampled_from([0.0, -1.0, 0.5, "learn"]),
    known=st.sampled_from([0.4, 1.0]),
)
def test_the_loss_falls_never_rises_and_is_what_step_returns(name, loss, seed, rank, offset, known):
    if offset == "learn" and name in ("ANMD", "CoordinateDescent"):
        offset = 0.0
    X, known = dense.sparse_noise(12, 9, seed) * 30, dense.random_mask(12, 9, known, seed)
    model = nmd.ReLUNMD(X.shape, rank, offset=offset, seed=seed, dtype=X.dtype)
    solver = getattr(nmd.optim, name)(model, X, mask=known)
    with torch.no_grad():
        first = before = loss(model.latent(), X, known)
        for _ in range(10):
            returned, after = solver.step(), loss(model.latent(), X, known)
            assert_close(returned, after)
            assert after <= before * (1 + 1e-10) + 1e-20
            before = after
    assert after < first


def test_ebcd_regains_a_lost_rank():
    X, W, H = dense.planted(seed=1)
    W, H = W[:, :1].expand(-1, 3), H[:1].expand(3, -1)
    assert nmd.decompose(X, solver="ebcd", init=(W, H)).error <= 1e-4


@pytest.mark.parametrize("name", ["3b", "anmd", "nmdt"])
def test_low_rank_momentum_follows_the_exact_form_closely(name):
    X = dense.planted(120, 100, 5)[0]
    exact, lean = (
        nmd.decompose(X, 5, solver=name, solver_options={"exact": exact}, tol=1e-6)
        for exact in (True, False)
    )
    assert exact.stop_reason == lean.stop_reason == "tol"
    assert lean.n_iter < 2 * exact.n_iter


def test_a_steady_leak_is_plain_descent_on_that_mixture():
    X = dense.sparse_noise(30, 20)
    model = nmd.ReLUNMD(X.shape, 2, seed=0, dtype=X.dtype)
    solver = nmd.optim.ScaledLBFGS(model, X, l2=0.5, leak=0.3)
    for _ in range(150):
        solver.step()
    x = solver.memory["probe"][0].mul(solver.target.scale**0.5).requires_grad_()
    theta = x.view(50, 2)[:30] @ x.view(50, 2)[30:].T
    misses = theta.where(X > 0, theta.relu()) - X, theta.relu() - X
    (0.3 * misses[0].square().sum() + 0.7 * misses[1].square().sum() + 0.5 * x @ x).backward()
    assert x.grad.norm() < 1e-4 * x.norm()

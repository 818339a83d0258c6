"""A fit is useful whenever it is stopped, and it stops when it is told to."""

import copy
import itertools
import signal
import time
from unittest import mock

import dense
import pytest
import torch
from common import matrices

import torch_relunmd as nmd
from torch_relunmd import deadline
from torch_relunmd.kernels import Residual, SampledPass, sampled
from torch_relunmd.kernels.cpu.fused import FusedPass
from torch_relunmd.optim.lbfgs import policy
from torch_relunmd.optim.starts import sphere

X = torch.from_numpy(matrices.interactions(900, 700, 12_000, topics=30).toarray())
SQUARE = X[:700].triu() + X[:700].triu(1).T
KINDS = {
    "plain": {},
    "from the SVD": {"init": "svd"},
    "mask and l2": {"mask": dense.random_mask(900, 700, 0.9), "l2": 0.1},
    "learned offset": {"offset": "learn"},
    "huber and weights": {"loss": "huber", "weights": X + 1},
    "ceiling": {"ceiling": float(X.max())},
    "symmetric": {"X": SQUARE, "symmetric": True, "offset": "learn", "exact_diagonal": True},
    "signed": {"X": X * dense.gaussian(900, 1).sign().float(), "signed": True},
}


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """Treats X as a matrix of 10⁹ entries."""
    monkeypatch.setattr(policy, "LARGE", 0)
    monkeypatch.setattr(policy, "MOST_SAMPLED", 0.6)
    monkeypatch.setattr(sampled, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(sampled, "_LEAST_COUNT", 16)


@pytest.fixture
def clock(monkeypatch):
    """One second passes whenever the time is asked for."""
    monkeypatch.setattr(time, "perf_counter", itertools.count().__next__)


def clipped_svd(X, rank=8):
    return dense.relative_error(dense.truncated_svd(X.double(), rank).relu(), X)


@pytest.mark.parametrize("kind", KINDS)
def test_a_few_sampled_rounds_beat_the_svd_and_the_error_is_the_true_one(back_end, kind):
    options = {"X": X} | KINDS[kind]
    fit = nmd.decompose(rank=8, max_iter=4, **options)
    true = dense.relative_error(fit.model(), options["X"], options.get("mask"))
    assert (fit.error, fit.error_is_estimate) == (pytest.approx(true, rel=1e-4), False)
    assert fit.history[-1].error == pytest.approx(true, rel=0.03)
    assert fit.error < fit.history[1].error
    if kind == "symmetric":  # UUᵀ has no use for the negative eigenvalues
        values, U = torch.linalg.eigh(SQUARE)
        best = U[:, -8:] * values[-8:] @ U[:, -8:].T
        assert fit.error < dense.relative_error(best.relu(), SQUARE)
    elif kind not in ("huber and weights", "signed"):  # another loss; a threshold that pays later
        assert fit.error < clipped_svd(X)


def test_only_the_last_pass_of_a_short_fit_visits_every_entry():
    run, whole = FusedPass._run, []

    def noting(self, job, theta):
        whole.append(self.shape == X.shape and not self._fixed_list and bool(theta.W.any()))
        run(self, job, theta)

    with mock.patch.object(FusedPass, "_run", noting):
        nmd.decompose(X, 8, max_iter=3)
    assert whole.index(True) == len(whole) - 1


def test_exact_steps_take_over_and_end_lower():
    early, late = (nmd.decompose(X, 8, max_iter=steps) for steps in (6, 200))
    assert late.error < 0.97 * early.error
    assert late.error == late.history[-1].error


@pytest.mark.parametrize("steps", [1, 2, 7, 12])
def test_sampled_rounds_resume_exactly_and_equal_decompose(steps):
    model = nmd.decompose(X, 8, max_iter=0).model
    first = nmd.optim.ScaledLBFGS(model, X)
    for _ in range(steps):
        first.step()
    assert first.error == pytest.approx(dense.relative_error(model(), X), rel=1e-4)
    second = nmd.optim.ScaledLBFGS(copy.deepcopy(model), X)
    second.load_state_dict(first.state_dict())
    assert first.step() == second.step()
    assert torch.equal(model.W, second.model.W)
    assert torch.equal(model.W, nmd.decompose(X, 8, max_iter=steps + 1).model.W)


@pytest.mark.parametrize("seconds", [0, 1, 3, 9, 27, 81])
@pytest.mark.parametrize(
    "options",
    [{}, {"init": "random"}, {"init": "svd"}, {"solver": "ebcd"}, KINDS["symmetric"]],
    ids=lambda options: "-".join(options),
)
def test_a_fit_that_runs_out_of_time_is_no_worse_than_zeros(clock, options, seconds):
    options = {"X": X} | options
    fit = nmd.decompose(rank=8, max_time=seconds, **options)
    true = dense.relative_error(fit.model(), options["X"])
    assert fit.stop_reason == "max_time"
    assert true < 1 + 1e-6
    assert fit.error <= 1
    assert fit.error == pytest.approx(true, rel=0.05 if fit.error_is_estimate else 1e-4)


def test_a_wild_start_comes_back_only_when_it_is_asked_for():
    start = dense.gaussian(900, 8).float(), dense.gaussian(8, 700).float()
    assert nmd.decompose(X, init=start, max_iter=0).error > 10
    assert nmd.decompose(X, init=start, max_time=0).error == pytest.approx(1)


def test_no_time_keeps_a_good_start():
    first = nmd.decompose(X, 8, max_iter=3)
    assert torch.equal(nmd.decompose(X, init=first.model, max_time=0).model.W, first.model.W)


def test_the_limit_reaches_into_the_start_and_a_fit_can_go_on_from_there(clock):
    smoothed = sphere._Graph.smoothed
    with mock.patch.object(sphere._Graph, "smoothed", autospec=True, side_effect=smoothed) as spy:
        fit = nmd.decompose(X, 8, max_time=3)
    assert 0 < spy.call_count <= 3
    assert fit.error == pytest.approx(1)
    assert nmd.decompose(X, init=fit.model, max_iter=4).error < clipped_svd(X)


def foretelling(seconds):
    estimate = SampledPass.estimate

    def slow(self, theta):
        found, self.whole_seconds = estimate(self, theta), seconds
        return found

    return mock.patch.object(SampledPass, "estimate", slow)


def test_the_error_is_marked_as_an_estimate_only_if_a_pass_would_break_the_limit():
    with foretelling(1000):
        hurried, patient = (nmd.decompose(X, 8, max_iter=3, max_time=t) for t in (100, 5000))
    assert (hurried.error_is_estimate, patient.error_is_estimate) == (True, False)
    assert patient.error != hurried.error == pytest.approx(patient.error, rel=0.03)


def test_time_is_kept_for_the_exact_pass(clock, monkeypatch):
    monkeypatch.setattr(policy, "MOST_SAMPLED", 9)
    with foretelling(40):
        fit = nmd.decompose(X, 8, max_time=100)
    assert 40 < fit.history[-1].seconds < 62


@pytest.mark.parametrize(("seconds", "is_estimate"), [(0.0, False), (9.0, True)])
def test_ctrl_c_in_a_round_returns_the_best_model_without_a_long_pass(seconds, is_estimate):
    gradient, calls = SampledPass.gradient, itertools.count()

    def pressed(*arguments):
        if next(calls) == policy.ROUND + 3:
            signal.default_int_handler(signal.SIGINT, None)
        return gradient(*arguments)

    with foretelling(seconds), mock.patch.object(SampledPass, "gradient", pressed):
        fit = nmd.decompose(X, 8)
    assert (fit.stop_reason, fit.n_iter, fit.error_is_estimate) == ("interrupted", 2, is_estimate)
    assert torch.equal(fit.model.W, nmd.decompose(X, 8, max_iter=2).model.W)


def test_an_estimate_does_not_count_as_reaching_the_tolerance():
    history = nmd.decompose(X, 8, max_iter=4).history
    for record in history[1:]:
        fit = nmd.decompose(X, 8, tol=record.error)
        assert dense.relative_error(fit.model(), X) <= record.error + 1e-6


def test_a_start_whose_estimate_is_far_too_low_is_still_improved(monkeypatch):
    monkeypatch.setattr(policy, "LARGE", 1 << 30)
    first = nmd.decompose(X, 8, max_iter=60)
    estimate = SampledPass.estimate

    def too_low(self, theta):
        found = estimate(self, theta)
        return Residual._of([total / 2 for total in found._sums], found.right, found.left)

    with mock.patch.object(SampledPass, "estimate", too_low):
        assert nmd.decompose(X, init=first.model, max_iter=100).error < 0.999 * first.error


def test_processes_give_up_only_together():
    with deadline.until(0, vote=lambda passed: passed):
        deadline.check()
        with pytest.raises(deadline.OutOfTime):
            deadline.check_jointly()
    with deadline.until(0, vote=lambda passed: False):
        deadline.check_jointly()

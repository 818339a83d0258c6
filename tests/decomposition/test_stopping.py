import io
import itertools
import signal
import sys

import dense
import pytest
import torch

import torch_relunmd as nmd
from torch_relunmd.decomposition import stopping

X = dense.sparse_noise()


def test_tol_stops_at_the_first_step_that_reaches_it():
    fit = nmd.decompose(dense.planted()[0], 3, tol=0.05)
    assert fit.stop_reason == "tol"
    assert fit.history[-2].error > 0.05 >= fit.history[-1].error == fit.error


def test_max_iter_and_the_history():
    fit = nmd.decompose(X, 3, max_iter=7)
    steps, seconds, _ = zip(*fit.history, strict=True)
    assert (fit.stop_reason, fit.n_iter, steps) == ("max_iter", 7, tuple(range(8)))
    assert list(seconds) == sorted(set(seconds))


def test_max_time_lifts_the_default_cap_on_steps(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(stopping.time, "perf_counter", lambda: next(clock))
    monkeypatch.setattr(stopping, "DEFAULT_MAX_ITER", 5)
    fit = nmd.decompose(X, 3, max_time=60)
    assert fit.stop_reason == "max_time"
    assert 5 < fit.n_iter <= 60


def test_the_default_cap_comes_with_a_warning(monkeypatch):
    monkeypatch.setattr(stopping, "DEFAULT_MAX_ITER", 5)
    with pytest.warns(RuntimeWarning, match="still falling"):
        assert nmd.decompose(X, 3).n_iter == 5


@pytest.mark.parametrize("solver", ["auto", "ebcd"])
def test_a_fit_stalls_near_the_error_of_a_longer_one(solver):
    X = dense.planted(150, 120, 6)[0].float()
    fit = nmd.decompose(X, 3, solver=solver)
    longer = nmd.decompose(X, 3, solver=solver, max_iter=3 * fit.n_iter, stall=0)
    assert (fit.stop_reason, longer.stop_reason) == ("stalled", "max_iter")
    assert fit.error < 1.03 * longer.error


@pytest.mark.parametrize("solver", ["auto", "ebcd", "3b"])
@pytest.mark.parametrize(("dtype", "floor"), [(torch.float32, 1e-5), (torch.float64, 1e-13)])
def test_precision_is_named_when_it_stops_a_fit(solver, dtype, floor):
    fit = nmd.decompose(dense.planted()[0], 3, solver=solver, tol=0, dtype=dtype)
    assert fit.stop_reason == "precision"
    assert fit.error < floor


def failing_at(monkeypatch, step, fail):
    advance, steps = nmd.optim.ThreeBlock.advance, itertools.count(1)

    def spoilt(self, point):
        point = advance(self, point)
        return fail(point) if next(steps) == step else point

    monkeypatch.setattr(nmd.optim.ThreeBlock, "advance", spoilt)


@pytest.mark.parametrize("size", [{"rank": 3}, {"max_error": 0.01}])
def test_ctrl_c_returns_the_best_model(monkeypatch, size):
    failing_at(monkeypatch, 6, lambda point: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    fit = nmd.decompose(X, solver="3b", **size)
    signal.signal(signal.SIGINT, previous)
    assert (fit.stop_reason, fit.n_iter) == ("interrupted", 5)
    best = min(record.error for record in fit.history)
    assert dense.relative_error(fit.model(), X) == pytest.approx(best)


def test_divergence_returns_the_best_model_with_a_warning(monkeypatch):
    failing_at(monkeypatch, 4, lambda point: point._replace(latent_loss=float("nan")))
    with pytest.warns(RuntimeWarning, match="diverged"):
        fit = nmd.decompose(X, 3, solver="3b")
    assert fit.stop_reason == "diverged"
    assert dense.relative_error(fit.model(), X) == pytest.approx(fit.error)


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_progress_shows_on_a_terminal_or_on_request(monkeypatch, terminal, progress, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    nmd.decompose(X, 3, max_iter=3, progress=progress)
    assert ("rank 3" in stream.getvalue()) == shown

"""The one loop that steps a solver, logs, shows progress and stops."""

from __future__ import annotations

import contextlib
import math
import sys
import time
from collections.abc import Iterator
from operator import attrgetter
from typing import Any

import torch

from .. import deadline
from ..kernels import Factors
from ..optim import Point, Solver
from .problem import Problem
from .result import Fit, Record, StopReason
from .stopping import Limits, Stopping

# A last, exact pass may overrun max_time by this share of it; or any limit by so many seconds.
_OVERRUN, _MOMENT = 0.15, 0.3
# Kept back from the start, to build the model and hand it over: several copies of its factors.
_SECONDS_PER_NUMBER = 7e-8

_objective = attrgetter("true_objective")


def fit_from(
    problem: Problem, rank: int, start: str | Factors, limits: Limits, progress: bool | None
) -> Fit:
    numbers = sum(problem.target.shape) * rank
    with limits.enforced(problem.target.shards, _SECONDS_PER_NUMBER * numbers):
        prepared = problem.prepare(rank, start)
    return run(*prepared, limits, progress)


def run(solver: Solver, start: Factors, limits: Limits, progress: bool | None) -> Fit:
    """Step from ``start`` until a rule ends the fit; then write the best point into the model."""
    model, target, shards = solver.model, solver.target, solver.target.shards
    points, stopping = solver.points(start), Stopping(limits, target, model.rank)
    history: list[Record] = []
    best: Point | None = None
    reason: StopReason | None = None
    looks = {"total": limits.max_iter, "desc": f"rank {model.rank}", "unit": "step"}
    kept = 0.0
    try:
        with progress_bar(False if shards.index else progress, **looks) as bar:
            while reason is None:
                with limits.enforced(shards, kept):
                    point = next(points)
                    if point._is_estimate and _error(solver, point) <= limits.tol:
                        point = solver.measure(point.theta)
                error = _error(solver, point)
                # An estimate may be too low; the solver that made it knows when it is beaten.
                if best is None or best._is_estimate or error <= limits.tol:
                    best = point
                best = min(best, point, key=_objective)
                history.append(Record(len(history), limits.seconds(), error))
                best_error, kept = _error(solver, best), _time_to_keep(solver, best, limits)
                if bar is not None:
                    bar.set_postfix_str(f"error {best_error:.4g}", refresh=False)
                    bar.update(len(history) - 1 - bar.n)
                reason = stopping.check(best.theta, best_error, best.true_objective, solver.settled)
                if reason is None and limits.out_of_time(shards, kept):
                    reason = "max_time"
    except deadline.OutOfTime:
        reason = "max_time"
    except KeyboardInterrupt:
        reason = "interrupted"
    except FloatingPointError:
        if best is None:
            raise
        reason = "diverged"
    if best is None:
        best = solver._judge(start)
        history.append(Record(0, limits.seconds(), _error(solver, best)))
    if best._is_estimate:
        solver.memory.clear()  # a pass may need the room
        best, reason = _made_exact(solver, best, limits, reason)
    if limits.max_iter != 0:  # which asks for the start itself
        best = _no_worse_than_zeros(solver, best)
    solver.write(best.theta)
    return Fit(
        model=model,
        error=_error(solver, best),
        n_iter=max(len(history) - 1, 0),
        stop_reason=reason,
        history=history,
        error_is_estimate=best._is_estimate,
    )


def _error(solver: Solver, point: Point) -> float:
    return solver.target.relative_error(point.squared_error)


def _time_to_keep(solver: Solver, best: Point, limits: Limits) -> float:
    """For an exact pass at the end, unless that would leave too little for the fit."""
    if not best._is_estimate or solver._sampled is None or limits.max_time is None:
        return 0.0
    seconds = solver._sampled.whole_seconds
    return seconds if seconds <= limits.max_time / 2 else 0.0


def _made_exact(
    solver: Solver, point: Point, limits: Limits, reason: StopReason
) -> tuple[Point, StopReason]:
    """``point`` with its true losses, if there is time for that."""
    assert solver._sampled is not None
    shards, seconds = solver.target.shards, math.inf
    if reason == "interrupted":
        if shards.count > 1:  # the others may not have stopped at the same place
            return point, reason
        seconds = _MOMENT
    elif limits.max_time is not None:
        seconds = limits.max_time - limits.seconds() + max(_OVERRUN * limits.max_time, _MOMENT)
    # Its time is hard to foretell, so a process that is alone tries if there is any hope.
    if shards.any(solver._sampled.whole_seconds > seconds * (2 if shards.count == 1 else 1)):
        return point, reason
    try:
        with deadline.until(time.perf_counter() + seconds if shards.count == 1 else math.inf):
            return solver.measure(point.theta), reason
    except deadline.OutOfTime:
        return point, reason
    except KeyboardInterrupt:
        return point, "interrupted"


def _no_worse_than_zeros(solver: Solver, point: Point) -> Point:
    (W, H, offset), free = point.theta, solver.free
    if _error(solver, point) <= 1 or not free.W:
        return point
    W, offset = torch.zeros_like(W), min(offset, 0.0) if free.offset else offset
    blank = solver._judge(Factors(W, W.T if solver._symmetric else H, offset))
    return min(blank, point, key=_objective)


@contextlib.contextmanager
def progress_bar(progress: bool | None, **looks: Any) -> Iterator[Any]:
    """One of tqdm's; or None, unless it is asked for or standard error is a terminal."""
    if sys.stderr is not None and sys.stderr.isatty() if progress is None else progress:
        from tqdm.auto import tqdm

        with tqdm(leave=False, **looks) as bar:
            yield bar
    else:
        yield None

"""The one loop that steps a solver, logs, shows progress and stops."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from ..kernels import Factors
from ..optim import Solver
from .result import Fit, Record, StopReason
from .stopping import Limits, Stopping


def run(solver: Solver, start: Factors, limits: Limits, progress: bool | None) -> Fit:
    """Step from ``start`` until a rule ends the fit; then write the best point into the model."""
    model, target = solver.model, solver.target
    points = solver.points(start)
    point = best = next(points)
    stopping = Stopping(limits, target, model.rank)
    history: list[Record] = []
    reason: StopReason | None = None
    looks = {"total": limits.max_iter, "desc": f"rank {model.rank}", "unit": "step"}
    try:
        with progress_bar(False if target.shards.index else progress, **looks) as bar:
            while True:
                error = target.relative_error(point.squared_error)
                if point.true_objective < best.true_objective or error <= limits.tol:
                    best = point
                history.append(Record(len(history), limits.seconds(), error))
                best_error = target.relative_error(best.squared_error)
                if bar is not None:
                    bar.set_postfix_str(f"error {best_error:.4g}", refresh=False)
                    bar.update(len(history) - 1 - bar.n)
                reason = stopping.check(best.theta, best_error, best.true_objective, solver.settled)
                if reason:
                    break
                point = next(points)
    except KeyboardInterrupt:
        reason = "interrupted"
    except FloatingPointError:
        reason = "diverged"
    solver.write(best.theta)
    return Fit(
        model=model,
        error=target.relative_error(best.squared_error),
        n_iter=max(len(history) - 1, 0),
        stop_reason=reason,
        history=history,
    )


@contextlib.contextmanager
def progress_bar(progress: bool | None, **looks: Any) -> Iterator[Any]:
    """One of tqdm's; or None, unless it is asked for or standard error is a terminal."""
    if sys.stderr is not None and sys.stderr.isatty() if progress is None else progress:
        from tqdm.auto import tqdm

        with tqdm(leave=False, **looks) as bar:
            yield bar
    else:
        yield None

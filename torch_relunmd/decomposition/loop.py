"""The one loop that steps a solver, logs, shows progress and stops."""

from __future__ import annotations

import contextlib
import inspect
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import TypeAlias

from ..kernels import Factors
from ..optim import Solver
from .race import Race, Rival
from .result import Fit, Record, StopReason
from .stopping import Limits, Stopping

Stepping: TypeAlias = Generator[None, None, Fit]


def run(solver: Solver, start: Factors, limits: Limits, progress: bool | None) -> Fit:
    return in_turns([stepping(solver, start, limits, progress)])[0]


def in_turns(fits: Sequence[Stepping], finished: Callable[[], object] = lambda: None) -> list[Fit]:
    """Give each a step in turn until all have ended. Ctrl-C ends them all."""
    going, done = dict(enumerate(fits)), dict[int, Fit]()

    def turn(action: Callable[[Stepping], None]) -> bool:
        for number, fit in list(going.items()):
            try:
                action(fit)
            except StopIteration as end:
                done[number] = end.value
                del going[number]
                finished()
                if end.value.stop_reason == "interrupted" and action is next:
                    return False
        return True

    try:
        while going and turn(next):
            pass
    except KeyboardInterrupt:
        if any(inspect.getgeneratorstate(fit) != inspect.GEN_SUSPENDED for fit in going.values()):
            raise  # one of them has no model to give
    turn(lambda fit: fit.throw(KeyboardInterrupt))
    return [done[number] for number in range(len(fits))]


def stepping(
    solver: Solver,
    start: Factors,
    limits: Limits,
    progress: bool | None,
    rival: Rival | None = None,
) -> Stepping:
    """Step from ``start`` until a rule ends the fit; then write the best point into the model.

    It yields before each step, so that several fits can take turns.
    """
    model, target = solver.model, solver.target
    solver._budget, solver._tolerance = limits.max_iter, limits.tol
    enough = limits.tol * target.scaled_norm
    race = Race((solver, start), rival, enough * enough)
    points = iter(race)
    point = best = next(points)
    stopping = Stopping(limits, target, model.rank)
    history: list[Record] = []
    reason: StopReason | None = None
    if target.shards.index:  # one bar is enough
        progress = False
    try:
        with _progress_bar(progress, limits, model.rank) as show:
            while True:
                error = target.relative_error(point.true_loss)
                if point.true_objective < best.true_objective or error <= limits.tol:
                    best = point
                history.append(Record(len(history), limits.seconds(), error))
                best_error = target.relative_error(best.true_loss)
                show(len(history) - 1, best_error)
                reason = stopping.check(best.theta, best_error, best.true_objective, race.settled)
                if reason:
                    break
                yield
                point = next(points)
    except KeyboardInterrupt:
        reason = "interrupted"
    except FloatingPointError:
        reason = "diverged"
    solver.write(best.theta)
    return Fit(
        model=model,
        error=target.relative_error(best.true_loss),
        n_iter=max(len(history) - 1, 0),
        stop_reason=reason,
        history=history,
    )


def shows_progress(progress: bool | None) -> bool:
    return sys.stderr is not None and sys.stderr.isatty() if progress is None else progress


@contextlib.contextmanager
def _progress_bar(
    progress: bool | None, limits: Limits, rank: int
) -> Iterator[Callable[[int, float], None]]:
    if not shows_progress(progress):
        yield lambda step, error: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=limits.max_iter, desc=f"rank {rank}", unit="step", leave=False) as bar:

        def show(step: int, error: float) -> None:
            bar.set_postfix_str(f"error {error:.4g}", refresh=False)
            bar.update(step - bar.n)

        yield show

"""Plain low rank plus a sparse remainder: the two are fitted in turn, and then rounded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...models.storage.parts import Parts
from ..candidates import Candidate, Misses, lowest
from ..job import WORTH_FINISHING, Job
from ..rounding.factors import rounded_product
from ..rounding.remainders import usual_count
from ..rounding.tables import TABLE_BYTES, Array
from ..rounding.widths import DISTORTION

# Of the bytes; the rest go to the remainder.
_FACTOR_SHARES = 1, 0.7, 0.4, 0.15, 0.03
_LEAST_WIDTH, _FINAL_ROUNDS = 3, 8


class _Plan(NamedTuple):
    rank: int
    nbytes: int
    noise: float  # the loss from rounding the factors
    loss: float  # that, and the loss of the terms left out


class _Trial(NamedTuple):
    loss: float
    plan: _Plan
    W: Tensor
    H: Tensor
    remainder: Misses


def estimate(job: Job, sizes: list[int]) -> Array:
    """Of the factors alone. What they would add to a sparse remainder, only a fit can tell."""
    if job.best is job.found.get("sparse"):
        return np.full(len(sizes), np.nan)
    squares = job.metric.term_losses(_most_rank(job, max(sizes)))
    return np.array([_plan(job, squares, size).loss for size in sizes])


def fit(job: Job) -> Candidate | None:
    metric, nbytes, precision = job.metric, job.nbytes, job.precision

    def tried(plan: _Plan, W: Tensor, H: Tensor) -> _Trial:
        count = usual_count(job.entries, nbytes - plan.nbytes, precision)
        remainder = metric.largest_misses(Parts(metric.shape, "low rank", W, H), count)
        return _Trial(remainder.rest + plan.noise, plan, W, H, remainder)

    def refitted(trial: _Trial, remainder: Misses) -> _Trial:
        return tried(trial.plan, *metric.refitted(trial.H, remainder))

    def finished(trial: _Trial) -> Candidate | None:
        room, dtype = trial.plan.nbytes, precision.dtype
        parts = rounded_product(trial.W, trial.H, room, dtype, metric.rows, metric.columns)
        return parts and metric.completed(parts._replace(causal=metric.causal), nbytes, precision)

    if not (most := _most_rank(job, nbytes)):
        return None
    (W, H, squares), trials = metric.leading(most), []
    for plan in (_plan(job, squares, int(share * nbytes)) for share in _FACTOR_SHARES):
        if plan.rank:
            trials.append(first := tried(plan, W[:, : plan.rank], H[: plan.rank]))
            if count := len(first.remainder.values):  # the remainder may need to go first
                trials.append(refitted(first, metric.source.largest_entries(count)))
    best = min(trials, key=lambda trial: trial.loss)
    if not best.loss < WORTH_FINISHING * job.best.loss:
        return None
    for _ in range(_FINAL_ROUNDS):
        later, before = refitted(best, best.remainder), best.loss
        best = min(best, later, key=lambda trial: trial.loss)
        if best.loss > 0.998 * before:
            break
    finalists = [best] if best.plan is trials[0].plan else [best, trials[0]]
    stored = list(filter(None, map(finished, finalists)))
    return lowest(*stored) if stored else None


def _most_rank(job: Job, nbytes: int) -> int:
    return 8 * nbytes // (job.precision.bits(_LEAST_WIDTH) * sum(job.metric.shape))


def _plan(job: Job, squares: Array, nbytes: int) -> _Plan:
    """From the falling losses of the terms: more of them, or more bits for each?"""
    lines, size, energy = sum(job.metric.shape), job.precision.dtype.itemsize, job.metric.energy
    squares = squares[: _most_rank(job, nbytes)].clip(min=1e-30 * energy + 1e-300)
    if not len(squares):
        return _Plan(0, nbytes, 0.0, energy)
    ranks = np.arange(1, len(squares) + 1)
    described = 2 * ranks * (size + 1) + np.minimum(6 * TABLE_BYTES, nbytes // 6)
    bits = 8 * (nbytes - described) / (ranks * lines)
    # Larger terms get more bits, until all lose alike.
    typical = np.exp(np.log(squares).cumsum() / ranks)
    noise = 2 * ranks * typical * np.exp(np.interp(bits, np.arange(17), np.log(DISTORTION)))
    noise[ranks * lines * size <= nbytes] = 0
    losses = (energy - squares.cumsum()).clip(min=0) + noise
    best = int(losses.argmin())
    return _Plan(best + 1, nbytes, float(noise[best]), float(losses[best]))

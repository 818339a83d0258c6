"""Plain low rank plus a sparse remainder: the two are fitted in turn, and then rounded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...kernels import Factors
from ...linalg import inverse_gram, subspace_iteration
from ...models.storage.parts import Parts
from ...optim.updates.algebra import balanced
from ..candidates import WORTH_FINISHING, Candidate, Misses, Precision
from ..rounding.matrices import as_floats, as_left_factor, rounded_factor
from ..rounding.tables import TABLE_BYTES, Array
from ..rounding.widths import DISTORTION
from ..source import Source
from .sparse import completed, most_count, usual_count

# Of the bytes; the rest go to the remainder.
_FACTOR_SHARES = 1, 0.7, 0.4, 0.15, 0.03
_LEAST_WIDTH, _FINAL_ROUNDS = 3, 8


class Plan(NamedTuple):
    rank: int
    noise: float  # the loss from rounding the factors
    loss: float  # that, and the loss of the terms left out


def most_rank(shape: tuple[int, int], nbytes: int, precision: Precision) -> int:
    bits = _LEAST_WIDTH if precision.rounds else 8 * precision.dtype.itemsize
    return max(0, min(8 * nbytes // (bits * sum(shape)), *shape))


def planned_rank(
    squares: Array, energy: float, shape: tuple[int, int], nbytes: int, precision: Precision
) -> Plan:
    """From the falling ``squares`` of the singular values: more terms, or more bits for each?"""
    squares = squares[: most_rank(shape, nbytes, precision)].clip(min=1e-30 * energy + 1e-300)
    if not len(squares):
        return Plan(0, 0.0, energy)
    ranks, size = np.arange(1, len(squares) + 1), precision.dtype.itemsize
    described = 2 * ranks * (size + 1) + np.minimum(6 * TABLE_BYTES, nbytes // 6)
    bits = 8 * (nbytes - described) / (ranks * sum(shape))
    # Larger terms get more bits, until all lose alike.
    typical = np.exp(np.log(squares).cumsum() / ranks)
    noise = 2 * ranks * typical * np.exp(np.interp(bits, np.arange(17), np.log(DISTORTION)))
    noise[ranks * sum(shape) * size <= nbytes] = 0
    losses = (energy - squares.cumsum()).clip(min=0) + noise
    best = int(losses.argmin())
    return Plan(best + 1, float(noise[best]), float(losses[best]))


def low_rank(source: Source, nbytes: int, precision: Precision, to_beat: float) -> list[Candidate]:
    most, size = most_rank(source.shape, nbytes, precision), source.shape[0] * source.shape[1]
    if not most:
        return []
    U, values, Vh = source.svd(most)
    squares = values.cpu().double().square().numpy()

    def tried(share: float, plan: Plan, W: Tensor, H: Tensor) -> _Trial:
        count = usual_count(size, int((1 - share) * nbytes), precision)
        misses = source.largest_misses(Parts(source.shape, "low rank", W, H), count)
        return _Trial(misses.rest + plan.noise, share, plan, Factors(W, H), misses)

    def refitted(share: float, plan: Plan, misses: Misses, H: Tensor) -> _Trial:
        U, values, Vh = subspace_iteration(source.less(misses), H, 1)
        return tried(share, plan, U * values, Vh)

    trials = []
    for share in _FACTOR_SHARES:
        plan = planned_rank(squares, source.energy, source.shape, int(share * nbytes), precision)
        if rank := plan.rank:
            trials.append(tried(share, plan, U[:, :rank] * values[:rank], Vh[:rank]))
            if count := len(trials[-1].misses.values):  # the remainder may need to go first
                trials.append(refitted(share, plan, source.largest_entries(count), Vh[:rank]))
    best = min(trials, key=lambda trial: trial.loss)
    if not best.loss < WORTH_FINISHING * to_beat:
        return []
    for _ in range(_FINAL_ROUNDS):
        later, before = refitted(best.share, best.plan, best.misses, best.theta.H), best.loss
        best = min(best, later, key=lambda trial: trial.loss)
        if best.loss > 0.998 * before:
            break
    finalists = [best] if best.share == 1 else [best, trials[0]]
    found = [_finished(source, trial, nbytes, precision) for trial in finalists]
    return [own for own in found if own is not None]


class _Trial(NamedTuple):
    loss: float
    share: float
    plan: Plan
    theta: Factors
    misses: Misses


def _finished(source: Source, trial: _Trial, nbytes: int, precision: Precision) -> Candidate | None:
    """Round H, fit W to what H has become, and round that."""
    (m, n), room, dtype = source.shape, int(trial.share * nbytes), precision.dtype
    W, H, _ = balanced(trial.theta)
    right = rounded_factor(H, room * n // (m + n), dtype, W.square().sum(0)[:, None])
    if right is None:
        return None
    H = as_floats(right, H.dtype)
    gram = H @ H.T
    W = source.less(trial.misses).right(H) @ inverse_gram(gram)
    left = rounded_factor(W.T, room - right.nbytes, dtype, gram.diagonal()[:, None])
    if left is None:
        return None
    parts = Parts(source.shape, "low rank", as_left_factor(left), right, causal=source.causal)
    misses = source.largest_misses(parts, most_count(m * n, nbytes - parts.nbytes))
    return completed(parts, misses, nbytes, precision)

"""A ReLU or signed NMD plus a sparse remainder: try a few ranks, and work on with the best."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ...decomposition.problem import Problem
from ...decomposition.stack import Job
from ...kernels import Factors, ResidualPass, residual_pass
from ...models.storage.parts import Parts
from ...models.storage.values import Numbers
from ...optim.updates.algebra import balanced
from ...target import Mask, SparseRows, Target
from ..candidates import WORTH_FINISHING, Candidate, Precision
from ..rounding import matrices
from ..rounding.terms import hessians_from, term_pairs
from ..source import Source
from ..together import Asking, Request
from .sparse import completed, most_count, usual_count

# The factors' share of the bytes, and the bits of each of their numbers; None is as floats.
_SPLITS = (1, None), (1, 7), (0.6, 7), (0.25, 7)
_FLOAT_SPLITS = (1, None), (0.6, None), (0.25, None)
_TRIAL_ROUNDS, _FINAL_ROUNDS = 2, 8
_STEPS_IN_A_ROUND, _LEAST_STEPS, _WORK_IN_A_ROUND = 50, 20, 2e10
_NEGLIGIBLE = 0.01  # of the loss to beat: entries that add up to this are fitted as zeros
_AT_CEILING = 0.05
_MOST_HESSIAN_ENTRIES, _CLIPPED_WEIGHT = 1 << 23, 0.01


def nmd(
    source: Source, nbytes: int, precision: Precision, to_beat: float, effort: float
) -> Asking[list[Candidate]]:
    """The best NMD with a remainder, if X has the many small entries that NMD needs."""
    fitter = _Fitter(source, nbytes, precision, to_beat, effort)
    if not fitter.has_many_zeros:
        return []
    trials = []
    for split in _SPLITS if precision.rounds else _FLOAT_SPLITS:
        if (first := (yield from fitter.first_round(*split))) is not None:
            trials.append(first)
    if not trials:
        return []
    best = latest = min(trials, key=lambda own: own.stored.loss)
    for number in range(_FINAL_ROUNDS):
        if number >= _TRIAL_ROUNDS and best.stored.loss > WORTH_FINISHING * to_beat:
            return [best.stored]
        if (later := (yield from fitter.next_round(latest))) is None:
            break
        best, latest = min(best, later, key=lambda own: own.stored.loss), later
    return [best.stored, *fitter.other_sizes(best)]


class _Round(NamedTuple):
    theta: Factors  # unrounded, and as the solver sees it
    target: Target
    factor_bytes: int
    stored: Candidate


class _Fitter:
    """A round fits the factors with the remainder's entries masked, then chooses those anew."""

    def __init__(
        self, source: Source, nbytes: int, precision: Precision, to_beat: float, effort: float
    ) -> None:
        self._source, self._precision, self._effort = source, precision, effort
        self._nbytes, self._room = nbytes, nbytes - precision.dtype.itemsize  # less the offset
        entries, squares, self._size = source.entries, source.squares, math.prod(source.shape)
        negligible = int((squares.cumsum(0) < _NEGLIGIBLE * to_beat).sum())
        least = float(squares[: negligible + 1][-1])
        self._entries = entries.select(entries.values.square() >= least)
        self._signed = bool((self._entries.values < 0).any())
        share = len(self._entries.values) / self._size
        # Where many entries share the largest value, as in a graph, Θ need only reach that.
        values = self._entries.values
        is_capped = not self._signed and (values == values.max()).float().mean() > _AT_CEILING
        self._ceiling = float(values.max()) if is_capped else None
        self._room -= precision.dtype.itemsize * (self._ceiling is not None)
        self.has_many_zeros = share < (0.5 if self._signed else 0.9)

    def first_round(self, share: float, width: int | None) -> Asking[_Round | None]:
        shape, room = self._source.shape, int(share * self._room)
        term_bytes = sum(shape) * (self._precision.dtype.itemsize if width is None else width / 8)
        if (rank := min(int(room // term_bytes), *shape)) < 1:
            return None
        room = min(room, rank * sum(shape) * self._precision.dtype.itemsize)
        count = usual_count(self._size, self._room - room, self._precision)
        masked = self._source.largest_entries(count).indices
        return (yield from self._round(masked, rank, "random", room))

    def next_round(self, last: _Round) -> Asking[_Round | None]:
        parts, start = last.stored.parts, last.theta
        indices = parts.indices() if parts.entries else self._entries.columns[:0].long()
        return (yield from self._round(indices, len(start.H), start, last.factor_bytes))

    def other_sizes(self, last: _Round) -> list[Candidate]:
        """More or fewer bits for the same factors."""
        sizes = {min(int(last.factor_bytes * change), self._room) for change in (0.65, 0.82, 1.2)}
        tried = (self._stored(last.theta, last.target, size) for size in sizes)
        return [own for own in tried if own is not None] if self._precision.rounds else []

    def _round(
        self, masked: Tensor, rank: int, start: str | Factors, factor_bytes: int
    ) -> Asking[_Round | None]:
        source = self._source
        stored = source.as_rows(masked, self._entries.values.new_ones(len(masked)))
        entries = self._entries.select(~self._entries.shared_with(stored))
        if not len(entries.values):
            return None
        if source.causal:
            entries, stored = _strictly_upper(entries), _strictly_upper(stored)
        target = source.target.with_entries(
            entries, Mask(stored, lists_known=False), self._signed, above_diagonal=source.causal
        )
        affordable = _WORK_IN_A_ROUND / (self._size * (rank + 8))
        steps = math.ceil(self._effort * max(_LEAST_STEPS, min(_STEPS_IN_A_ROUND, affordable)))
        problem = Problem(target=target, offset="learn", ceiling=self._ceiling)
        fit = yield Request(Job(problem, rank, start), steps)
        theta = balanced(fit.model._scaled(target))
        found = self._stored(theta, target, factor_bytes)
        return None if found is None else _Round(theta, target, factor_bytes, found)

    def _stored(self, theta: Factors, target: Target, factor_bytes: int) -> Candidate | None:
        source, dtype = self._source, self._precision.dtype
        W, H, offset = theta
        sides = [(W.T, H.T, False), (H, W, True)]
        if source.causal:
            sides.reverse()
        rounded: list[Numbers] = []
        for (own, other, is_right), length in zip(sides, source.shape, strict=True):
            room = factor_bytes * length // sum(source.shape)
            weights, sweep = other.square().sum(0)[:, None], None
            is_coded = len(own) * length * dtype.itemsize > room
            if is_coded and sum(source.shape) * len(own) ** 2 <= _MOST_HESSIAN_ENTRIES:
                hessians = _hessians(
                    residual_pass(target, ceiling=self._ceiling), theta, other, is_right
                )[-length:]
                weights, sweep = matrices.term_weights(hessians)
            found = matrices.rounded_factor(own[:, -length:], room, dtype, weights, sweep)
            if found is None:
                return None
            rounded.append(found)
        left, form = matrices.as_left_factor(rounded[0]), "signed" if self._signed else "relu"
        bias = W.new_tensor(offset).to(dtype)
        parts = Parts(source.shape, form, left, rounded[1], bias, causal=source.causal)
        if self._ceiling is not None:
            parts = parts._replace(ceiling=W.new_tensor(self._ceiling).to(dtype))
        misses = source.largest_misses(parts, most_count(self._size, self._nbytes - parts.nbytes))
        found_whole = completed(parts, misses, self._nbytes, self._precision)
        return found_whole if math.isfinite(found_whole.loss) else None


def _hessians(sweep: ResidualPass, theta: Factors, other: Tensor, is_right: bool) -> Tensor:
    """For each row of W, or column of H: over its active entries, and a little of the clipped."""
    pairs = term_pairs(other)
    if is_right:
        active = sweep(theta, left=pairs.T, pattern=True).left.T
    else:
        active = sweep(theta, right=pairs, pattern=True).right
    return hessians_from(active + _CLIPPED_WEIGHT * pairs.sum(0))


def _strictly_upper(lower: SparseRows) -> SparseRows:
    """The transpose behind an empty column, so that the diagonal too lies above the new one."""
    (n, m), row_starts, columns, values = lower.transposed()
    return SparseRows((n, m + 1), row_starts, columns + 1, values)

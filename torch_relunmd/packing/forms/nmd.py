"""A ReLU or signed NMD plus a sparse remainder: try a few ranks, and work on with the best."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...decomposition.loop import run
from ...decomposition.problem import Problem
from ...decomposition.result import uninterrupted
from ...decomposition.stopping import Limits
from ...kernels import Factors, Link, Objective, residual_pass
from ...linalg import outer_triangles
from ...optim.updates.algebra import balanced
from ...target import Mask, SparseRows, Target
from ..candidates import Candidate, lowest
from ..job import WORTH_FINISHING, Job
from ..metric import Metric
from ..rounding.factors import Weighting, hessians_from, rounded_pair
from ..rounding.remainders import usual_count
from ..rounding.tables import Array
from .softmax import has_equal_totals

# Factors are tried as floats in all the bytes, and at this width in these shares of them.
_WIDTH, _SHARES = 7, (1.0, 0.6, 0.25)
_OTHER_SIZES = 0.65, 0.82, 1.2  # of the best factors' bytes
_TRIAL_ROUNDS, _FINAL_ROUNDS = 2, 8
_STEPS_IN_A_ROUND, _LEAST_STEPS, _WORK_IN_A_ROUND, _TOLERANCE = 50, 20, 2e10, 1e-4
_NEGLIGIBLE = 0.01  # of the loss to beat: entries that add up to this are fitted as zeros
_AT_CEILING = 0.05
_MOST_HESSIAN_ENTRIES, _CLIPPED_WEIGHT = 1 << 23, 0.01


def estimate(job: Job, sizes: list[int]) -> Array:
    """Where X has few zeros, a softmax does what a ReLU would."""
    source = job.metric.source
    has_zeros = source.target.nnz < job.entries / (4 if source.causal else 2)
    applies = job.effort and (has_zeros or not has_equal_totals(source))
    return np.full(len(sizes), np.nan if applies else np.inf)


def fit(job: Job) -> Candidate | None:
    return _Search(job).run()


class _Round(NamedTuple):
    theta: Factors  # unrounded, and as the solver sees it
    target: Target
    factor_bytes: int
    stored: Candidate


class _Search:
    """A round fits the factors with the remainder's entries masked, then chooses those anew.

    It lowers the plain squared error, whatever the job's metric.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._source, self._dtype = job, job.metric.source, job.precision.dtype
        self._metric, entries = Metric(self._source), self._source.entries
        squares = self._metric.entry_losses
        negligible = squares.cumsum().searchsorted(_NEGLIGIBLE * job.best.loss)
        self._entries = entries.select(entries.values.square() >= squares[: negligible + 1][-1])
        values = self._entries.values
        signed = bool((values < 0).any())
        # Where many entries share the largest value, as in a graph, Θ need only reach that.
        is_capped = not signed and (values == values.max()).float().mean() > _AT_CEILING
        self._link = Link(signed, float(values.max()) if is_capped else None)
        self._room = job.nbytes - self._dtype.itemsize * (1 + bool(is_capped))  # less the offset

    def run(self) -> Candidate | None:
        job, rounds = self._job, []
        if len(self._entries.values) >= (0.5 if self._link.signed else 0.9) * job.entries:
            return None  # NMD needs many small entries
        float_bits, coded_bits = 8 * self._dtype.itemsize, job.precision.bits(_WIDTH)
        for share, bits in dict.fromkeys([(1, float_bits), *((s, coded_bits) for s in _SHARES)]):
            if first := self._first_round(int(share * self._room), bits):
                rounds.append(first)
        if not rounds:
            return None
        best = last = min(rounds, key=lambda round_: round_.stored.loss)
        for number in range(_FINAL_ROUNDS):
            if number >= _TRIAL_ROUNDS and best.stored.loss > WORTH_FINISHING * job.best.loss:
                return job.metric.rescored(best.stored)
            parts, start = last.stored.parts, last.theta
            masked = parts.indices() if parts.entries else self._entries.columns[:0].long()
            later = self._round(masked, parts.rank, start, last.factor_bytes)
            if later is None:
                break
            best, last = min(best, later, key=lambda round_: round_.stored.loss), later
        sizes = {min(int(best.factor_bytes * change), self._room) for change in _OTHER_SIZES}
        others = (self._stored(best.theta, best.target, n) for n in sizes if job.precision.rounds)
        return job.metric.rescored(lowest(best.stored, *others))

    def _first_round(self, factor_bytes: int, bits: int) -> _Round | None:
        shape = self._source.shape
        if (rank := min(8 * factor_bytes // (bits * sum(shape)), *shape)) < 1:
            return None
        factor_bytes = min(factor_bytes, rank * sum(shape) * self._dtype.itemsize)
        count = usual_count(self._job.entries, self._room - factor_bytes, self._job.precision)
        masked = self._source.largest_entries(count).indices
        return self._round(masked, rank, "random", factor_bytes)

    def _round(
        self, masked: Tensor, rank: int, start: str | Factors, factor_bytes: int
    ) -> _Round | None:
        source = self._source
        unknown = source.as_rows(masked, self._entries.values.new_ones(len(masked)))
        entries = self._entries.select(~self._entries.shared_with(unknown))
        if not len(entries.values):
            return None
        if source.causal:
            entries, unknown = _strictly_upper(entries), _strictly_upper(unknown)
        target = source.target.with_entries(
            entries,
            Mask(unknown, lists_known=False),
            self._link.signed,
            above_diagonal=source.causal,
        )
        affordable = _WORK_IN_A_ROUND / (self._job.entries * (rank + 8))
        steps = math.ceil(self._job.effort * max(_LEAST_STEPS, min(_STEPS_IN_A_ROUND, affordable)))
        problem = Problem(target=target, offset="learn", objective=Objective(self._link))
        found = run(*problem.prepare(rank, start), Limits.checked(_TOLERANCE, steps, None), False)
        theta = balanced(uninterrupted(found).model._scaled(target))
        stored = self._stored(theta, target, factor_bytes)
        return stored and _Round(theta, target, factor_bytes, stored)

    def _stored(self, theta: Factors, target: Target, factor_bytes: int) -> Candidate | None:
        causal = self._source.causal
        W, H = (theta.H.T[1:], theta.W.T) if causal else (theta.W, theta.H)

        def weighting(W: Tensor, H: Tensor, left: bool) -> Weighting:
            if sum(self._source.shape) * len(H) ** 2 > _MOST_HESSIAN_ENTRIES:
                return Weighting((H.T if left else W).square().sum(0)[:, None])
            hessians = self._hessians(theta, target, left != causal)
            return Weighting.from_hessians(hessians[causal and left :])

        parts = rounded_pair(W, H, factor_bytes, self._dtype, weighting, lambda _: W)
        if parts is None:
            return None
        parts = parts._replace(
            form="signed" if self._link.signed else "relu",
            offset=W.new_tensor(theta.offset).to(self._dtype),
            ceiling=None
            if self._link.ceiling is None
            else W.new_tensor(self._link.ceiling).to(self._dtype),
            causal=causal,
        )
        whole = self._metric.completed(parts, self._job.nbytes, self._job.precision)
        return whole if math.isfinite(whole.loss) else None

    def _hessians(self, theta: Factors, target: Target, left: bool) -> Tensor:
        """For each row of W, or column of H: over its active entries, and a little of the rest."""
        residual = residual_pass(target, objective=Objective(self._link))
        pairs = outer_triangles(theta.H.T if left else theta.W)
        if left:
            active = residual(theta, right=pairs, pattern=True).right
        else:
            active = residual(theta, left=pairs.T, pattern=True).left.T
        return hessians_from(active + _CLIPPED_WEIGHT * pairs.sum(0))


def _strictly_upper(lower: SparseRows) -> SparseRows:
    """The transpose behind an empty column, so that the diagonal too lies above the new one."""
    (n, m), row_starts, columns, values, _ = lower.transposed()
    return SparseRows((n, m + 1), row_starts, columns + 1, values)

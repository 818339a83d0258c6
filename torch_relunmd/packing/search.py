"""Try each form briefly at a few splits of the bytes, and work on with the best."""

from __future__ import annotations

import math
from typing import TypeAlias

import torch
from torch import Tensor

from ..decomposition import decompose
from ..decomposition.result import uninterrupted
from ..kernels import Factors
from ..models import ReLUNMD, SignedNMD
from ..models.packed import Parts
from ..optim.updates.latent import subspace_iteration
from ..target import Mask, SparseRows
from .source import Source

Scored: TypeAlias = tuple[Parts, float]  # with its squared error

# Of the largest rank that fits; the rest of the bytes go to the remainder.
_LOW_RANK_SHARES, _NMD_SHARES = (1, 0.7, 0.4, 0.15, 0.03), (1, 0.6, 0.25)
_TRIAL_ROUNDS, _FINAL_ROUNDS = 2, 8
_STEPS_IN_A_ROUND, _LEAST_STEPS, _WORK_IN_A_ROUND = 50, 20, 2e10
_WORTH_FINISHING = 1.5  # a trial's loss over the best so far
_NEGLIGIBLE = 0.01  # of the loss to beat: entries that add up to this are fitted as zeros
_ROUNDING_LOSS = 1e-7  # of ‖X‖², in float16


def best_mix(source: Source, nbytes: int, effort: float) -> Scored:
    best = source.largest_entries(source.most_entries("sparse", 0, nbytes))
    if best[1] > _ROUNDING_LOSS * source.energy:
        best = lowest(best, *_low_rank_mix(source, nbytes, best[1]))
    return lowest(best, *nmd_mix(source, nbytes, best[1], effort))


def lowest(*candidates: Scored) -> Scored:
    return min(candidates, key=lambda scored: math.inf if math.isnan(scored[1]) else scored[1])


def ranks_at(shares: tuple[float, ...], most: int) -> list[int]:
    return sorted({max(1, round(share * most)) for share in shares}) if most else []


def _low_rank_mix(source: Source, nbytes: int, to_beat: float) -> list[Scored]:
    most = source.most_rank("low rank", nbytes)
    if not most:
        return []
    U, values, Vh = source.svd(most)

    def refitted(parts: Parts, H: Tensor) -> Scored:
        U, values, Vh = subspace_iteration(source.less(parts), H, 1)
        return completed(Factors(U * values, Vh))

    def completed(theta: Factors) -> Scored:
        count = source.most_entries("low rank", len(theta.H), nbytes)
        return source.completed("low rank", theta, count)

    trials = []
    for rank in ranks_at(_LOW_RANK_SHARES, most):
        # Either part may be the one that should go first.
        sparse, _ = source.largest_entries(source.most_entries("low rank", rank, nbytes))
        plain = completed(Factors(U[:, :rank] * values[:rank], Vh[:rank]))
        trials.append(lowest(plain, refitted(sparse, Vh[:rank])))
    best = lowest(*trials)
    for _ in range(_FINAL_ROUNDS if best[1] < _WORTH_FINISHING * to_beat else 0):
        best, before = lowest(best, refitted(best[0], best[0].H)), best[1]
        if best[1] > 0.998 * before:
            break
    return [best]


def nmd_mix(source: Source, nbytes: int, to_beat: float, effort: float) -> list[Scored]:
    """The best NMD with a remainder, if X has the many small entries that NMD needs."""
    if not effort or to_beat <= _ROUNDING_LOSS * source.energy:
        return []
    fitter = _NMDFitter(source, nbytes, to_beat, effort)
    ranks = ranks_at(_NMD_SHARES, source.most_rank(fitter.form, nbytes))
    if not ranks or not fitter.has_many_zeros:
        return []
    best = latest = lowest(*(fitter.first_round(rank) for rank in ranks))
    for number in range(_FINAL_ROUNDS):
        if number >= _TRIAL_ROUNDS and best[1] > _WORTH_FINISHING * to_beat:
            break
        latest = fitter.next_round(latest[0])
        best = lowest(best, latest)
    return [best]


class _NMDFitter:
    """A round fits the factors with the remainder's places masked, then chooses those anew."""

    def __init__(self, source: Source, nbytes: int, to_beat: float, effort: float) -> None:
        self._source, self._nbytes, self._effort = source, nbytes, effort
        entries, squares = source.entries, source.squares
        negligible = int((squares.cumsum(0) < _NEGLIGIBLE * to_beat).sum())
        self._entries = entries.select(
            entries.values.square() >= float(squares[: negligible + 1][-1])
        )
        self._signed = bool((self._entries.values < 0).any())
        self.form = "signed" if self._signed else "relu"
        share = len(self._entries.values) / math.prod(source.shape)
        self.has_many_zeros = share < (0.5 if self._signed else 0.9)

    def first_round(self, rank: int) -> Scored:
        sparse, _ = self._source.largest_entries(self._count(rank))
        return self._round(sparse, rank, None)

    def next_round(self, parts: Parts) -> Scored:
        W, H = parts.W, parts.H
        if self._source.causal:
            W, H = H.T, torch.cat([W[:1], W]).T
        kind = SignedNMD if self._signed else ReLUNMD
        return self._round(parts, len(H), kind.from_factors(W, H, offset=parts.offset))

    def _round(self, parts: Parts, rank: int, start: ReLUNMD | SignedNMD | None) -> Scored:
        source = self._source
        stored = source.as_rows(parts)
        entries = self._entries.select(~self._entries.shared_with(stored))
        if not len(entries.values):
            return parts, math.inf
        if source.causal:
            entries, stored = _strictly_upper(entries), _strictly_upper(stored)
        target = source.target.with_entries(
            entries, Mask(stored, lists_known=False), self._signed, above_diagonal=source.causal
        )
        affordable = _WORK_IN_A_ROUND / (math.prod(source.shape) * (rank + 8))
        steps = math.ceil(self._effort * max(_LEAST_STEPS, min(_STEPS_IN_A_ROUND, affordable)))
        fit = decompose(
            target,
            rank,
            signed=self._signed,
            offset="learn",
            init=start or "random",
            max_iter=steps,
            progress=False,
        )
        W, H, offset = uninterrupted(fit).model._scaled(target)
        if source.causal:
            W, H = H.T[1:], W.T
        return source.completed(self.form, Factors(W, H, offset), self._count(rank))

    def _count(self, rank: int) -> int:
        return self._source.most_entries(self.form, rank, self._nbytes)


def _strictly_upper(lower: SparseRows) -> SparseRows:
    """The transpose behind an empty column, so that the diagonal too lies above the new one."""
    (n, m), row_starts, columns, values = lower.transposed()
    return SparseRows((n, m + 1), row_starts, columns + 1, values)

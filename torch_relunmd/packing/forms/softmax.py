"""A softmax of thin factors plus a sparse remainder, for rows that all have the same total."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...models.storage.parts import Parts
from ..candidates import WORTH_FINISHING, Candidate, Misses, Precision
from ..rounding import matrices
from ..rounding.widths import distortion
from ..source import Source
from ..top_k import largest
from .softmax_fit import Scores, SoftmaxFit
from .sparse import completed, most_count

_TOTALS_DIFFER = 0.02  # by at most this share; bfloat16 needs it
_FIRST_SHARE, _USUAL_WIDTH, _RANK_STEP, _MOST_RANK = 0.3, 5, 1.6, 72
_SWEEPS, _DEARER_ENTRIES = 5, 1.2


def has_equal_totals(source: Source) -> bool:
    X = source.dense
    if X is None or min(X.shape) < 4 or X.min() < 0:
        return False
    least, most = X.sum(1).aminmax()
    return bool(most - least < 2 * _TOTALS_DIFFER * least)


def softmax(
    source: Source, nbytes: int, precision: Precision, sparse: Candidate, effort: float
) -> list[Candidate]:
    """``sparse`` is the best remainder alone; it tells what an entry costs."""
    search = _Search(source, nbytes, precision, sparse)
    trial = search.best_trial()
    if trial is None or not trial.loss < 2 * WORTH_FINISHING * sparse.loss:
        return []
    return search.finished(trial, math.ceil(_SWEEPS * effort))


class _Trial(NamedTuple):
    loss: float  # as it is expected to be, once stored
    theta: Scores
    factor_bytes: int
    left_out: Tensor


class _Search:
    def __init__(
        self, source: Source, nbytes: int, precision: Precision, sparse: Candidate
    ) -> None:
        assert source.dense is not None
        self._source, self._X, self._precision = source, source.dense.float(), precision
        self._nbytes, self._room = nbytes, nbytes - precision.dtype.itemsize  # less the total
        self._lines, entries = sum(source.shape), max(1, sparse.parts.entries)
        # Beside factors, the entries that are kept lie further apart and need finer levels.
        self._entry_bytes = _DEARER_ENTRIES * sparse.parts.nbytes / entries or 2.0
        smallest = float(source.squares[-min(entries, len(source.squares))]) ** 0.5
        self._floor = max(0.1 * smallest, 1e-7 * float(self._X.max()))

    def best_trial(self) -> _Trial | None:
        """Go up or down in rank for as long as that pays."""
        width = _USUAL_WIDTH if self._precision.rounds else 8 * self._precision.dtype.itemsize
        most = min(8 * self._room // (width * self._lines), min(self._X.shape) // 2, _MOST_RANK)
        if most < 1:
            return None
        rank = max(1, min(round(8 * _FIRST_SHARE * self._room / (width * self._lines)), most))
        best = self._tried(rank, width, None)
        for factor in _RANK_STEP, 1 / _RANK_STEP:
            first = best
            while (other := min(round(factor * best.theta.W.shape[1]), most)) >= 1:
                own = best.theta.W.shape[1]
                if other == own:
                    break
                trial = self._tried(other, 8 * best.factor_bytes / (own * self._lines), best)
                if not trial.loss < best.loss:
                    break
                best = trial
            if best is not first:
                break
        return best

    def finished(self, trial: _Trial, sweeps: int) -> list[Candidate]:
        """Refine; round H; fit W to what H has become; round that; and choose the remainder."""
        for share in 0.6, 0.4:
            fit, theta = self._fit(trial.left_out), trial.theta
            loss = fit.loss(theta)
            for _ in range(math.ceil(share * sweeps)):
                theta, loss = fit.improved(*fit.improved(theta, loss, left=True), left=False)
            trial = self._judged(fit, theta.balanced(), loss)
        (m, n), dtype = self._source.shape, self._precision.dtype
        fit, theta = self._fit(trial.left_out), trial.theta
        theta, loss = fit.improved(theta, fit.loss(theta), left=False)
        weights = matrices.term_weights(fit.hessians(theta, loss, left=False))
        room = trial.factor_bytes * n // (m + n)
        if (right := matrices.rounded_factor(theta.Ht.T, room, dtype, *weights)) is None:
            return []
        theta = theta._replace(Ht=matrices.as_floats(right, torch.float32).T)
        loss = fit.loss(theta)
        for _ in range(2):
            theta, loss = fit.improved(theta, loss, left=True)
        weights = matrices.term_weights(fit.hessians(theta, loss, left=True))
        room = trial.factor_bytes - right.nbytes
        if (left := matrices.rounded_factor(theta.W.T, room, dtype, *weights)) is None:
            return []
        theta = theta._replace(W=matrices.as_floats(left, torch.float32).T)
        total = self._X.sum(1).mean().to(dtype)
        factors = matrices.as_left_factor(left), right, total
        parts = Parts((m, n), "softmax", *factors, causal=self._source.causal)
        return [self._with_remainder(parts, fit.misses(theta).flatten())]

    def _tried(self, rank: int, width: float, near: _Trial | None) -> _Trial:
        count = self._count(min(self._room, int(rank * self._lines * width / 8)))
        fit = self._fit(largest(self._X.flatten(), count).nonzero()[:, 0])
        if near is not None and rank < near.theta.W.shape[1]:
            theta = fit.warmed(near.theta.balanced(rank), 1)
        else:
            theta = fit.warmed(fit.start(rank), 2)
        theta, loss = fit.improved(theta, fit.loss(theta), left=True)
        return self._judged(fit, theta, loss)

    def _judged(self, fit: SoftmaxFit, theta: Scores, loss: float) -> _Trial:
        """Split the bytes between the factors' bits and the remainder, and choose that anew."""
        numbers, float_bits = theta.W.shape[1] * self._lines, 8 * self._precision.dtype.itemsize
        gains = fit.misses(theta).flatten()
        chosen = largest(gains, self._count(0))
        indices, rest = chosen.nonzero()[:, 0], float(gains.masked_fill(chosen, 0).sum())
        falling, order = gains[indices].sort(descending=True)
        dropped = rest + np.append(falling.cpu().double().flip(0).cumsum(0).flip(0).numpy(), 0)
        energy = 0.0
        for left, F in (True, theta.W), (False, theta.Ht):
            weights = matrices.term_weights(fit.hessians(theta, loss, left))[0]
            terms = (weights.sum(1) * F.square().mean(0)).clamp(min=1e-30)
            energy += len(terms) * float(terms.log().mean().exp())  # larger terms get more bits
        widths = [*np.arange(2.5, 13, 0.25)] * self._precision.rounds + [float_bits]
        sizes = {min(math.ceil(numbers * width / 8), self._room) for width in widths}

        def expected(size: int) -> float:
            noise = energy * distortion(8 * size / numbers - 0.25)
            return float(dropped[min(self._count(size), len(falling))]) + noise

        size = min(sorted(sizes), key=expected)
        return _Trial(expected(size), theta, size, indices[order[: self._count(size)]])

    def _with_remainder(self, parts: Parts, gains: Tensor) -> Candidate:
        X = self._source.dense
        assert X is not None
        chosen = largest(gains, most_count(X.numel(), self._nbytes - parts.nbytes) // 3)
        indices = chosen.nonzero()[:, 0]
        misses = Misses(indices, X.flatten()[indices], 0.0, gains=gains[indices])
        parts = completed(parts, misses, self._nbytes, self._precision).parts
        return Candidate(parts, float(parts.dense(X).sub_(X).square_().sum()))

    def _count(self, factor_bytes: int) -> int:
        return min(int((self._room - factor_bytes) / self._entry_bytes), self._X.numel() // 2)

    def _fit(self, left_out: Tensor) -> SoftmaxFit:
        return SoftmaxFit(self._X, self._source.causal, left_out, self._floor)

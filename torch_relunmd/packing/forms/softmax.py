"""A softmax of thin factors plus a sparse remainder, for rows that all have the same total."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..candidates import Candidate, Misses
from ..job import WORTH_FINISHING, Job
from ..rounding.factors import Weighting, rounded_pair
from ..rounding.remainders import most_count, with_remainder
from ..rounding.tables import Array
from ..rounding.widths import distortion
from ..source import Source
from ..top_k import largest
from .softmax_fit import Scores, SoftmaxFit

_TOTALS_DIFFER = 0.02  # by at most this share; bfloat16 needs it
_FIRST_SHARE, _USUAL_WIDTH, _RANK_STEP, _MOST_RANK = 0.3, 5, 1.6, 72
_ROUNDS, _DEARER_ENTRIES = 5, 1.2


def has_equal_totals(source: Source) -> bool:
    X = source.dense
    if X is None or min(X.shape) < 4 or X.min() < 0:
        return False
    least, most = X.sum(1).aminmax()
    return bool(most - least < 2 * _TOTALS_DIFFER * least)


def estimate(job: Job, sizes: list[int]) -> Array:
    return np.full(
        len(sizes), np.nan if job.effort and has_equal_totals(job.metric.source) else np.inf
    )


def fit(job: Job) -> Candidate | None:
    search = _Search(job)
    trial = search.best_trial()
    if trial is None or not trial.loss < 2 * WORTH_FINISHING * job.best.loss:
        return None
    return search.stored(search.refined(trial))


class _Trial(NamedTuple):
    loss: float  # as it is expected to be, once stored
    theta: Scores
    factor_bytes: int
    left_out: Tensor

    @property
    def rank(self) -> int:
        return self.theta.W.shape[1]


class _Search:
    def __init__(self, job: Job) -> None:
        self._job, self._source, self._precision = job, job.metric.source, job.precision
        self._X, self._lines = job.metric.matrix.float(), sum(job.metric.shape)
        self._room = job.nbytes - job.precision.dtype.itemsize  # less the total
        # The best remainder alone tells what an entry costs. Beside factors, the entries that are
        # kept lie further apart and need finer levels.
        sparse = (job.found.get("sparse") or job.best).parts
        entries, squares = max(1, sparse.entries), self._source.squares
        self._entry_bytes = _DEARER_ENTRIES * sparse.nbytes / entries or 2.0
        smallest = float(squares[-min(entries, len(squares))]) ** 0.5
        self._floor = max(0.1 * smallest, 1e-7 * float(self._X.max()))

    def best_trial(self) -> _Trial | None:
        """Go up or down in rank for as long as that pays."""
        width = self._precision.bits(_USUAL_WIDTH)
        most = min(8 * self._room // (width * self._lines), min(self._X.shape) // 2, _MOST_RANK)
        if most < 1:
            return None
        rank = max(1, min(round(8 * _FIRST_SHARE * self._room / (width * self._lines)), most))
        best = self._tried(rank, width, None)
        for factor in _RANK_STEP, 1 / _RANK_STEP:
            first = best
            while (other := min(round(factor * best.rank), most)) not in (0, best.rank):
                trial = self._tried(other, 8 * best.factor_bytes / (best.rank * self._lines), best)
                if not trial.loss < best.loss:
                    break
                best = trial
            if best is not first:
                break
        return best

    def refined(self, trial: _Trial) -> _Trial:
        for share in 0.6, 0.4:
            fit, theta = self._fit(trial.left_out), trial.theta
            loss = fit.loss(theta)
            for _ in range(math.ceil(share * math.ceil(_ROUNDS * self._job.effort))):
                theta, loss = fit.improved(*fit.improved(theta, loss, left=True), left=False)
            trial = self._judged(fit, theta.balanced(), loss)
        return trial

    def stored(self, trial: _Trial) -> Candidate | None:
        """Round the factors, and choose the remainder beside them."""
        fit, dtype, X = self._fit(trial.left_out), self._precision.dtype, self._job.metric.matrix
        theta = fit.improved(trial.theta, fit.loss(trial.theta), left=False)[0]

        def weighting(W: Tensor, H: Tensor, left: bool) -> Weighting:
            scores = Scores(W, H.T)
            return Weighting.from_hessians(fit.hessians(scores, fit.loss(scores), left))

        def refitted(H: Tensor) -> Tensor:
            start = Scores(theta.W, H.T)
            return fit.improved(*fit.improved(start, fit.loss(start), left=True), left=True)[0].W

        parts = rounded_pair(theta.W, theta.Ht.T, trial.factor_bytes, dtype, weighting, refitted)
        if parts is None:
            return None
        total = self._X.sum(1).mean().to(dtype)
        parts = parts._replace(form="softmax", offset=total, causal=self._source.causal)
        W, H = parts.factors(torch.float32)
        gains, nbytes = fit.misses(Scores(W, H.T)).flatten(), self._job.nbytes
        indices = largest(gains, most_count(X.numel(), nbytes - parts.nbytes) // 3).nonzero()[:, 0]
        misses = Misses(indices, X.flatten()[indices], 0.0, gains=gains[indices])
        return self._job.metric.scored(with_remainder(parts, misses, nbytes, self._precision).parts)

    def _tried(self, rank: int, width: float, near: _Trial | None) -> _Trial:
        count = self._count(min(self._room, int(rank * self._lines * width / 8)))
        fit = self._fit(largest(self._X.flatten(), count).nonzero()[:, 0])
        if near is not None and rank < near.rank:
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
            weights = Weighting.from_hessians(fit.hessians(theta, loss, left)).weights
            terms = (weights.sum(1) * F.square().mean(0)).clamp(min=1e-30)
            energy += len(terms) * float(terms.log().mean().exp())  # larger terms get more bits
        widths = [*np.arange(2.5, 13, 0.25)] * self._precision.rounds + [float_bits]
        sizes = {min(math.ceil(numbers * width / 8), self._room) for width in widths}

        def expected(size: int) -> float:
            noise = energy * distortion(8 * size / numbers - 0.25)
            return float(dropped[min(self._count(size), len(falling))]) + noise

        size = min(sorted(sizes), key=expected)
        return _Trial(expected(size), theta, size, indices[order[: self._count(size)]])

    def _count(self, factor_bytes: int) -> int:
        return min(int((self._room - factor_bytes) / self._entry_bytes), self._X.numel() // 2)

    def _fit(self, left_out: Tensor) -> SoftmaxFit:
        return SoftmaxFit(self._X, self._source.causal, left_out, self._floor)

"""A softmax of thin factors plus a sparse remainder, for rows that all have the same total."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...models.storage.parts import Parts
from ..candidates import Candidate, Misses, Precision
from ..job import Job
from ..rounding.factors import Weighting, rounded_pair
from ..rounding.remainders import index_bits, most_count, with_remainder
from ..rounding.tables import Array, rounding_noises
from ..rounding.widths import distortion
from ..source import Source
from ..top_k import largest
from .softmax_fit import Scores, SoftmaxFit

TOTALS_DIFFER = 0.02  # by at most this share; bfloat16 needs it
_ROUNDS, _MOST_RANK, _MOST_QUICK_RANK, _SAMPLE = 4, 72, 32, 1 << 15
_LEAST_WIDTH, _USUAL_WIDTH, _RANK_STEP = 4.5, 5.5, 1.4
# Fitting H too gains more than the probe shows, which fits only W.
_PROBE_POWER = 1.5
# Of the misses, this share stays once the remainder takes the worst, and not the largest entries.
_STAYING = 0.6


def has_equal_totals(source: Source) -> bool:
    X = source.dense
    if X is None or min(X.shape) < 4 or X.min() < 0:
        return False
    least, most = X.sum(1).aminmax()
    return bool(most - least < 2 * TOTALS_DIFFER * least)


def estimate(job: Job, sizes: list[int]) -> Array:
    return np.full(
        len(sizes), np.nan if job.effort and has_equal_totals(job.metric.source) else np.inf
    )


def fit(job: Job) -> Candidate | None:
    X, nbytes, rounds = job.metric.matrix, job.nbytes, math.ceil(_ROUNDS * job.effort)
    found = fitted_factors(X.float(), job.metric.source.causal, nbytes, job.precision, rounds)
    if found is None:
        return None
    parts, gains = found
    indices = largest(gains, most_count(X.numel(), nbytes - parts.nbytes) // 3).nonzero()[:, 0]
    misses = Misses(indices, X.flatten()[indices], 0.0, gains=gains[indices])
    return job.metric.scored(with_remainder(parts, misses, nbytes, job.precision).parts)


def fitted_factors(
    X: Tensor, causal: bool, nbytes: int, precision: Precision, rounds: int
) -> tuple[Parts, Tensor] | None:
    """Rounded factors that leave room for a remainder, and each entry's gain from being in that.

    None if the remainder should have all the bytes. Without ``rounds``, it tries one rank.
    """
    search = _Search(X, causal, nbytes, precision)
    trial = search.best_trial(bool(rounds))
    for share in (0.6, 0.4) if rounds else ():
        trial = trial and search.refined(trial, math.ceil(share * rounds))
    return trial and search.rounded(trial, 1 + bool(rounds))


class _Trial(NamedTuple):
    loss: float  # as it is expected to be, once stored
    fit: SoftmaxFit
    theta: Scores
    weighting: Weighting  # of H
    factor_bytes: int
    entries: int


class _Search:
    def __init__(self, X: Tensor, causal: bool, nbytes: int, precision: Precision) -> None:
        self._causal, self._precision, self._lines = causal, precision, sum(X.shape)
        self._total, self._room = X.sum(1).mean(), nbytes - precision.dtype.itemsize
        self._remainder = Remainders(X, precision)
        alone = self._remainder.smallest(self._room, 1)
        self._unit = max(alone, 1e-7 * float(self._total))
        self._X = X / self._unit

    def best_trial(self, searches: bool) -> _Trial | None:
        """From the predicted rank, it ``searches`` up or down for as long as that pays."""
        most = min(int(self._room / self._size(1, _LEAST_WIDTH)), min(self._X.shape) // 2)
        if not (most := min(most, _MOST_RANK if searches else _MOST_QUICK_RANK)):
            return None
        start, variances = self._beside(self._room / 2, 1).start(most)
        shares = (variances / variances[0]) ** _PROBE_POWER
        rooms = self._room - self._size(np.arange(most + 1), _LEAST_WIDTH)

        def tried(rank: int) -> _Trial:
            fit = self._beside(self._size(rank, _USUAL_WIDTH), shares[rank])
            theta = Scores(start.W[:, :rank], start.Ht[:, :rank])
            for power in (0.5, 1) if searches else (0.7,):
                theta = fit.regressed(theta, power)
            return self._judged(fit, fit.improved(theta, left=True).theta if searches else theta)

        rank = int(self._remainder.losses(rooms, shares).min(1).argmin())
        if not searches:
            return tried(rank) if rank else None
        best = first = tried(rank := max(rank, 1))
        for higher in True, False:
            while best is first or higher == (best.theta.W.shape[1] > first.theta.W.shape[1]):
                rank = best.theta.W.shape[1]
                other = (
                    min(math.ceil(rank * _RANK_STEP), most) if higher else int(rank / _RANK_STEP)
                )
                if other in (0, rank) or not (trial := tried(other)).loss < best.loss:
                    break
                best = trial
        return best

    def refined(self, trial: _Trial, rounds: int) -> _Trial:
        """It leaves the worst misses to the remainder, and not the largest entries."""
        left_out = largest(trial.fit.misses(trial.theta).flatten(), trial.entries)
        fit, theta = SoftmaxFit(self._X, self._causal, left_out.view_as(self._X)), trial.theta
        for _ in range(rounds):
            theta = fit.improved(fit.improved(theta, left=True).theta, left=False).theta
        return self._judged(fit, fit.improved(theta.centred(), left=True).theta)

    def rounded(self, trial: _Trial, refits: int) -> tuple[Parts, Tensor] | None:
        (W, Ht), dtype, weightings = trial.theta, self._precision.dtype, [trial.weighting]

        def refitted(H: Tensor) -> Tensor:
            theta = Scores(W, H.T)
            for _ in range(refits):
                theta, _, hessians = trial.fit.improved(theta, left=True)
            weightings.append(Weighting.from_hessians(hessians))
            return theta.W

        parts = rounded_pair(
            W, Ht.T, trial.factor_bytes, dtype, lambda *_: weightings[-1], refitted
        )
        if parts is None:
            return None
        W, H = parts.factors(torch.float32)
        gains = trial.fit.misses(Scores(W, H.T)).flatten().mul_(self._unit**2)
        return parts._replace(
            form="softmax", offset=self._total.to(dtype), causal=self._causal
        ), gains

    def _judged(self, fit: SoftmaxFit, theta: Scores) -> _Trial:
        """Take a step in H, and split the bytes between the factors' bits and the remainder."""
        theta, loss, hessians = fit.improved(theta, left=False)
        weighting, rank = Weighting.from_hessians(hessians), theta.W.shape[1]
        terms = weighting.weights.sum(1) * theta.Ht.square().mean(0)
        # Larger terms get more bits, until all lose alike. So do those of W.
        energy = 2 * rank * float(terms.clamp(min=1e-30).log().mean().exp())
        sizes = np.minimum(np.ravel(self._size(rank, np.arange(2.5, 16.1, 0.25))), self._room)
        noise = energy * np.array([distortion(8 * b / (rank * self._lines) - 0.25) for b in sizes])
        losses = self._remainder.losses(self._room - sizes, (_STAYING * loss + noise) / fit.energy)
        size, count = np.unravel_index(losses.argmin(), losses.shape)
        entries = int(self._remainder.counts[count])
        return _Trial(losses.min(), fit, theta, weighting, math.ceil(sizes[size]), entries)

    def _size(self, rank: Any, width: Any) -> Any:
        return rank * self._lines * self._precision.bits(width) / 8

    def _beside(self, factor_bytes: float, share: float) -> SoftmaxFit:
        smallest = self._remainder.smallest(self._room - factor_bytes, share) / self._unit
        return SoftmaxFit(self._X, self._causal, torch.gt(self._X, smallest))


class Remainders:
    """What a remainder of X's largest entries would lose, as a sample of X suggests."""

    def __init__(self, X: Tensor, precision: Precision) -> None:
        size, self._precision = X.numel(), precision
        drawn = torch.arange(min(_SAMPLE, size), device=X.device) * 2654435761 % size
        rising = np.sort(X.flatten()[drawn].cpu().numpy()).astype(np.float64)
        kept = np.unique(np.geomspace(1, len(rising), 150).astype(int)) - 1
        self.counts, self._next = kept * size / len(rising), rising[::-1][kept]
        self._tails = np.cumsum(rising**2)[::-1][kept] * size / len(rising)
        self._noises = rounding_noises(rising[::-1])[kept] * size / len(rising)
        self._index_bits = index_bits(self.counts.clip(1), size)

    def losses(self, nbytes: Any, shares: Any) -> Array:
        """(sizes, counts), where factors miss those ``shares`` of the other entries' energy."""
        widths = 8 * np.reshape(nbytes, (-1, 1)).clip(0) / (self.counts + 1e-9) - self._index_bits
        noises = self._noises * 4.0 ** -widths.clip(0, 16) * self._precision.rounds
        fits = (widths >= self._precision.bits(2)) | (self.counts == 0)
        return np.where(fits, np.reshape(shares, (-1, 1)) * self._tails + noises, np.inf)

    def smallest(self, nbytes: float, share: float) -> float:
        """The entry at which the best one ends."""
        return float(self._next[self.losses(nbytes, share).argmin()])

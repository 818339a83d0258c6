"""The simple ways to store a matrix in given bytes, against which ours must earn their place."""

from __future__ import annotations

import math
from bisect import bisect_right
from functools import partial

from torch import Tensor

from .forms.grid import plainly_rounded
from .job import Job
from .metric import Metric
from .source import Source
from .top_k import largest


def svd_rank(source: Source, nbytes: int) -> int:
    return min(nbytes // (source.width * sum(source.shape)), *source.shape)


def top_k_bytes(source: Source, count: int) -> int:
    """In CSR or CSC, with 2 bytes for each line, and for each index where that suffices."""
    shapes = source.shape, source.shape[::-1]
    return min(2 * m + count * (source.width + (2 if n <= 1 << 16 else 4)) for m, n in shapes)


def top_k_count(source: Source, nbytes: int) -> int:
    return max(0, bisect_right(range(nbytes), nbytes, key=partial(top_k_bytes, source)) - 1)


class Baselines:
    """Truncated SVD, top-k and plain rounding in ``nbytes``, of a job's matrix, by a ``metric``."""

    def __init__(self, job: Job, metric: Metric, nbytes: int) -> None:
        A, source, plain = metric.matrix, metric.source, job.found.get("plain")
        self._metric, self._rank = metric, svd_rank(source, nbytes)
        kept = largest((A * metric.scales).abs_().flatten(), top_k_count(source, nbytes))
        self._top_k = A * kept.view_as(A)
        fits = plain and plain.parts.nbytes <= nbytes
        parts = plain.parts if plain and fits else plainly_rounded(A, nbytes, job.precision.dtype)
        self._rounded = parts and parts.dense(A)

    def matrices(self) -> list[Tensor | None]:
        """In the original units. The last is None where not even one bit fits."""
        W, H, _ = self._metric.leading(self._rank)
        found = W @ H, self._top_k, self._rounded
        return [None if M is None else M * self._metric.scale for M in found]

    def errors(self, ours: Tensor) -> list[float]:
        """The relative error of ``ours``, and then theirs."""
        metric, rank = self._metric, self._rank
        losses = (
            metric.loss(ours.to(metric.matrix) / metric.scale),
            max(0.0, metric.energy - metric.term_losses(rank)[:rank].sum()),
            metric.loss(self._top_k),
            math.nan if self._rounded is None else metric.loss(self._rounded),
        )
        return [math.sqrt(loss / (metric.energy or 1.0)) for loss in losses]

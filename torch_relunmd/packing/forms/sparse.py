"""A sparse remainder alone: top-k storage, in the bits that serve it best."""

from __future__ import annotations

import numpy as np

from ...models.storage.parts import Parts
from ..candidates import Candidate
from ..job import Job
from ..rounding.remainders import WIDTHS, index_bits
from ..rounding.tables import Array
from ..rounding.widths import distortion


def estimate(job: Job, sizes: list[int]) -> Array:
    """As if the entries lay at random."""
    dropped = np.append(0, job.metric.entry_losses.cumsum())[::-1]
    most, precision, losses = len(dropped) - 1, job.precision, []
    counts = np.geomspace(1, max(1, most), 200).round().clip(max=most)
    index = index_bits(counts.clip(1), job.entries)
    for width in set(map(precision.bits, WIDTHS[1:])):
        spent = np.maximum.accumulate(counts * (width + index) / 8)
        lost = dropped[np.interp(sizes, np.append(0, spent), np.append(0, counts)).astype(int)]
        losses.append(lost + (dropped[0] - lost) * distortion(width + 0.5) * precision.rounds)
    return np.min(losses, axis=0)  # type: ignore[no-any-return]


def fit(job: Job) -> Candidate:
    return job.metric.completed(Parts(job.metric.shape, "sparse"), job.nbytes, job.precision)

"""The one way into packing: fit the forms that could win, and keep the best."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from ..models.storage.indices import elias_fano_bytes
from ..models.storage.parts import NUMBERS, SCALARS, Parts
from ..models.storage.values import Coded
from .candidates import Precision
from .forms import FORMS
from .forms.grid import AMPLE_BITS
from .job import Job

_NEGLIGIBLE = 1e-9  # of the matrix's energy: about what 16 bits leave
# Within these powers of two of 1, a dtype holds a matrix unscaled, which suits training.
_IN_FLOAT16, _IN_OTHERS = range(-6, 7), range(-80, 81)


def least_bytes(shape: tuple[int, int], precision: Precision) -> int:
    """Room for one entry."""
    return precision.dtype.itemsize + elias_fano_bytes(1, math.prod(shape))


def estimated_losses(job: Job, sizes: list[int]) -> dict[int, float]:
    """Quick guesses at the loss in each number of bytes, over the plain ‖X‖² in any metric."""
    losses = np.fmin.reduce([form.estimate(job, sizes) for form in FORMS.values()])
    return dict(zip(sizes, (losses / (job.metric.source.energy or 1.0)).tolist(), strict=True))


def packed(jobs: list[Job]) -> list[Parts]:
    """The best form for each, in its matrix's original units."""
    # A sparse remainder can always be had, so its estimate is a bar before anything is fitted.
    bars = [FORMS["sparse"].estimate(job, [job.nbytes])[0] for job in jobs]
    # Twice, since a form that a grid has ruled out has a wider margin once that grid is beaten.
    for name in 2 * list(FORMS):
        hopeful = [job for job, bar in zip(jobs, bars, strict=True) if _could_win(name, job, bar)]
        for job, candidate in zip(hopeful, FORMS[name].fit(hopeful), strict=True):
            job.found[name] = candidate
    return [in_original_units(job.best.parts, job) for job in jobs]


def _could_win(name: str, job: Job, bar: float) -> bool:
    form, best = FORMS[name], job.best
    if name in job.found or not best.loss:
        return False
    margin = form.margin
    if best.parts.grid and job.metric.columns.gain and 8 * job.nbytes >= AMPLE_BITS * job.entries:
        margin = form.narrow_margin
    estimate = bar if name == "sparse" else form.estimate(job, [job.nbytes])[0]
    if math.isnan(estimate):
        return best.loss > _NEGLIGIBLE * job.metric.energy
    return bool(estimate <= margin * min(best.loss, bar))


def in_original_units(parts: Parts, job: Job) -> Parts:
    """Forms are fitted to the matrix divided by a power of four."""
    exponent = round(math.log2(job.metric.scale))
    if exponent not in (_IN_FLOAT16 if job.precision.dtype == torch.float16 else _IN_OTHERS):
        return parts._replace(exponent=exponent)

    def times(numbers: Any, power: int) -> Any:
        if not isinstance(numbers, Coded):
            return None if numbers is None else numbers * 2.0**power
        return numbers._replace(exponent=numbers.exponent + power)

    half = 0 if parts.form == "softmax" else exponent // 2
    powers = dict.fromkeys((*NUMBERS, *SCALARS), exponent) | {"W": half, "H": half}
    scaled = parts._replace(**{name: times(getattr(parts, name), p) for name, p in powers.items()})
    fits = all(tensor.isfinite().all() for tensor in scaled.floats())
    return scaled if fits else parts._replace(exponent=exponent)

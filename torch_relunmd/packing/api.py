"""``pack``: a matrix, or a stack of them, within a number of bytes."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..linalg import exact_arithmetic, keep_freed_memory
from ..models import PackedMatrix, PackedStack
from ..target import Matrix
from ..target.stacks import batch_shape_of, in_matrix, matrices_of
from .budget import shared_out, sizes_around
from .candidates import Precision
from .job import Job
from .metric import Metric
from .packer import estimated_losses, least_bytes, packed
from .source import Source, target_for

_LEAST_SHARE = 0.05
_ENTRIES_AT_ONCE = 1 << 22  # a matrix that is being packed holds several copies of itself
# Up to this size, the thousands of decisions that would each wait for a device outweigh its speed.
_FOR_THE_CPU = 1 << 20
_PRECISION = Precision(torch.float16)


def pack(X: Matrix, nbytes: int, *, effort: float = 1.0) -> PackedMatrix | PackedStack:
    """Store X in ``nbytes`` with as little squared error as can be found.

    The result is thin factors through a link (ReLU, soft threshold, softmax or none), plus a
    remainder at some entries or at all. Each part has up to 16 bits a number, as serves best, and
    any part may be missing: so top-k and plain group quantisation are among the forms tried.

    Args:
        X: (m, n) of any sign, in any form that ``decompose`` takes; or a dense (..., m, n) stack,
            whose matrices share the bytes so as to lower the error of the whole.
        nbytes: The most bytes in the result's ``state_dict``.
        effort: Multiplies the steps spent on nonlinear factors; 0 leaves them out.

    Returns:
        A frozen module; calling it gives the matrix or the stack.
    """
    nbytes = checks.whole_number(nbytes, "nbytes", 1)
    effort = checks.real_number(effort, "effort", 0)
    if isinstance(X, Tensor) and not X.is_cpu and math.prod(X.shape[-2:]) <= _FOR_THE_CPU:
        return pack(X.cpu(), nbytes, effort=effort).to(X.device)
    dtype = X.dtype if isinstance(X, Tensor) and X.is_floating_point() else torch.float32
    batch_shape = batch_shape_of(X)
    keep_freed_memory()
    with exact_arithmetic(X.device if isinstance(X, Tensor) else torch.device("cpu")):
        jobs = _jobs(X, effort) if batch_shape else [_job(X, effort)]
        shape, device = jobs[0].metric.shape, jobs[0].metric.source.target.device
        least = len(jobs) * least_bytes(shape, _PRECISION)
        if nbytes < least:
            raise ValueError(f"nbytes must be at least {least} to hold anything, but is {nbytes}.")
        for job, size in zip(jobs, _shares(jobs, nbytes), strict=True):
            job.nbytes = size
        matrices, count = [], max(1, _ENTRIES_AT_ONCE // math.prod(shape))
        while jobs:
            for parts in packed(jobs[:count]):
                matrices.append(PackedMatrix._from_parts(parts, dtype, device, trainable=False))
            del jobs[:count]
    return PackedStack(matrices, batch_shape) if batch_shape else matrices[0]


def _job(X: Matrix, effort: float) -> Job:
    return Job(Metric(Source(target_for(X))), _PRECISION, effort)


def _jobs(stack: Any, effort: float) -> list[Job]:
    jobs = []
    for number, matrix in enumerate(matrices_of(stack, "X")):
        with in_matrix(number):
            jobs.append(_job(matrix, effort))
    return jobs


def _shares(jobs: list[Job], nbytes: int) -> list[int]:
    if len(jobs) == 1:
        return [nbytes]
    sizes = sizes_around(nbytes / len(jobs), _LEAST_SHARE)
    unit, curves = max(job.metric.scale for job in jobs), []
    for job in jobs:
        energy = job.metric.energy * (job.metric.scale / unit) ** 2
        curves.append({size: energy * loss for size, loss in estimated_losses(job, sizes).items()})
    return shared_out(nbytes, curves)

"""Batches of small symmetric positive definite matrices, (k, r, r) and contiguous."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import native
from .portable import on_capable_device


def invert_each(matrices: Tensor) -> Tensor:
    """The inverses; ``matrices`` may be overwritten."""
    library = native.library() if matrices.is_cpu else None
    if library is None:
        inverses: Tensor = on_capable_device(torch.linalg.inv_ex, matrices)[0]
        return inverses.contiguous()
    matrices = matrices.contiguous()
    job = native.Batch(matrices.data_ptr(), None, None, *matrices.shape[:2])
    library.call("nmd_invert_batch", matrices.dtype, job)
    return matrices

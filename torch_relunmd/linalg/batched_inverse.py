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


def multiply_each(matrices: Tensor, rows: Tensor, out: Tensor) -> None:
    """Write each of ``rows`` (k, r) times its matrix into ``out``."""
    library = native.library() if matrices.is_cpu else None
    count, rank = rows.shape
    # The kernel trusts its pointers, and the matrices may come from a saved state.
    if library is None or not (
        matrices.shape == (count, rank, rank)
        and out.shape == rows.shape
        and matrices.dtype == rows.dtype == out.dtype
        and matrices.is_contiguous()
        and rows.is_contiguous()
        and out.is_contiguous()
    ):
        torch.bmm(rows[:, None], matrices, out=out[:, None])
        return
    job = native.Batch(matrices.data_ptr(), rows.data_ptr(), out.data_ptr(), count, rank)
    library.call("nmd_multiply_batch", matrices.dtype, job)

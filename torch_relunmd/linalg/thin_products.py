"""Products of thin matrices: many rows, few columns."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import native
from ..target import WORKING_DTYPES

# Torch is quicker to call, and its BLAS is better at wide matrices.
_LEAST_WORK, _MOST_COLUMNS = 1 << 20, 384


def thin_product(A: Tensor, small: Tensor, out: Tensor | None = None) -> Tensor:
    """A @ small, for A (m, k) and small (k, l)."""
    shape = len(A), small.shape[1]
    out = A.new_empty(shape) if out is None else out
    fits = len(small) == A.shape[1] and out.shape == shape and out.is_contiguous()
    return out if fits and _natively(A, small, out, False) else torch.mm(A, small, out=out)


def gram(A: Tensor, B: Tensor | None = None) -> Tensor:
    """AᵀB, or AᵀA, for A (m, k) and B (m, l)."""
    B = A if B is None else B
    out = A.new_empty(A.shape[1], B.shape[1])
    return out if len(A) == len(B) and _natively(A, B, out, True) else torch.mm(A.T, B, out=out)


def _natively(A: Tensor, B: Tensor, out: Tensor, transposed: bool) -> bool:
    """Run the kernel if it serves."""
    if A.numel() * B.shape[1] < _LEAST_WORK or max(A.shape[1], B.shape[1]) > _MOST_COLUMNS:
        return False
    alike = A.dtype in WORKING_DTYPES and all(M.is_cpu and M.dtype == A.dtype for M in (A, B, out))
    library = native.library() if alike else None
    if library is not None:
        job = native.Product(native.view(A), native.view(B), out.data_ptr(), transposed)
        library.call("nmd_thin_product", A.dtype, job)
    return library is not None

"""Batches of small symmetric positive definite matrices: whole, or as their upper triangles."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import native
from .portable import on_capable_device


def invert_each(matrices: Tensor, damping: float = 0.0) -> Tensor:
    """(k, r, r): the inverses; ``matrices`` may be overwritten.

    ``damping`` times its mean is first added to each diagonal, or 1 if that is not positive.
    """
    library = native.library() if matrices.is_cpu else None
    if library is not None:
        matrices = matrices.contiguous()
        job = native.Batch(matrices.data_ptr(), None, None, *matrices.shape[:2], damping)
        library.call("nmd_invert_batch", matrices.dtype, job)
        return matrices
    if damping:
        diagonals = matrices.diagonal(dim1=1, dim2=2)
        ridge = damping * diagonals.mean(1, keepdim=True)
        diagonals += ridge.where(ridge > 0, 1.0)
    inverses: Tensor = on_capable_device(torch.linalg.inv_ex, matrices)[0]
    return inverses.contiguous()


def invert_triangles(triangles: Tensor, damping: float, out: Tensor) -> None:
    """``invert_each`` from (k, r(r + 1)/2) upper triangles, into a contiguous (k, r, r) ``out``."""
    library, (count, rank, _) = native.library() if out.is_cpu else None, out.shape
    assert triangles.shape == (count, rank * (rank + 1) // 2)
    assert out.is_contiguous()
    if library is not None:
        triangles = triangles.to(out).contiguous()
        job = native.Batch(out.data_ptr(), triangles.data_ptr(), None, count, rank, damping)
        library.call("nmd_invert_batch", out.dtype, job)
    else:
        i, j = torch.triu_indices(rank, rank, device=out.device)
        out[:, i, j] = out[:, j, i] = triangles
        out.copy_(invert_each(out, damping))


def outer_triangles(rows: Tensor) -> Tensor:
    """(k, r(r + 1)/2): the upper triangle of each row's outer product with itself."""
    library, (count, rank) = native.library() if rows.is_cpu else None, rows.shape
    if library is None:
        i, j = torch.triu_indices(rank, rank, device=rows.device)
        return rows.index_select(1, i).mul_(rows.index_select(1, j))
    rows, result = rows.contiguous(), rows.new_empty(count, rank * (rank + 1) // 2)
    job = native.Batch(None, rows.data_ptr(), result.data_ptr(), count, rank)
    library.call("nmd_outer_triangles", rows.dtype, job)
    return result


def unit_triangle(rows: Tensor) -> Tensor:
    """The upper triangle of the identity that is as wide as ``rows``."""
    i, j = torch.triu_indices(rows.shape[-1], rows.shape[-1], device=rows.device)
    return torch.eq(i, j).to(rows.dtype)

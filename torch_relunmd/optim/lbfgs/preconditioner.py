"""Block-diagonal preconditioners: an (r, r) inverse Hessian for a row of W or a column of H."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from ...kernels import Factors, ResidualPass
from ...linalg import invert_each, thin_product
from ...target import Shards

_DAMPING = 1e-4
_LEAST_TRACE = 0.5  # of the mean; it stands for the clipped entries that a step brings up


def inverted(hessians: Tensor, l2: float | Tensor) -> Tensor:
    """(k, r, r): their damped inverses, with the l2 term. ``hessians`` are overwritten."""
    diagonals = hessians.diagonal(dim1=1, dim2=2)
    ridge = diagonals.mean(1, keepdim=True).mul_(_DAMPING).add_(l2)
    diagonals += ridge.where(ridge > 0, 1.0)
    return invert_each(hessians)


def row_sizes(
    sweep: ResidualPass, shards: Shards, theta: Factors, inverses: list[Tensor], H_columns: slice
) -> Tensor:
    """(k, 1): a multiple of the shared preconditioner for each row of W, then of ``H_columns``.

    It is one over the trace of the row's own Hessian, measured by the shared ``inverses``. So a
    row with many active entries takes shorter steps, at no cost in memory.
    """
    H_leverage, W_leverage = (
        thin_product(rows, inverse).mul_(rows).sum(1)
        for rows, inverse in zip((theta.H.T, theta.W), inverses, strict=True)
    )
    active = sweep(theta, right=H_leverage[:, None], left=W_leverage[None], pattern=True)
    traces = torch.cat([active.right[:, 0], active.left[0, H_columns]])
    total, count = shards.totals(float(traces.sum()), len(traces))
    return traces.div_(total / count or 1.0).add_(_LEAST_TRACE).reciprocal_()[:, None]


def row_preconditioners(
    sweep: ResidualPass,
    shards: Shards,
    theta: Factors,
    for_W: bool,
    H_columns: slice | None,
    l2: float,
    clipped_weight: float,
) -> Tensor:
    """(k, r, r): an inverse Hessian for each row of W if asked, then for each of ``H_columns``.

    Row i's Hessian sums hⱼhⱼᵀ over the entries where E is not zero. The clipped ones get
    ``clipped_weight``, since a step may bring them up.
    """
    H_pairs = pair_products(theta.H.T) if for_W else None
    W_pairs = None if H_columns is None else pair_products(theta.W)
    active = sweep(theta, right=H_pairs, left=None if W_pairs is None else W_pairs.T, pattern=True)
    sums = []
    if H_pairs is not None:
        sums.append(active.right.add_(H_pairs.sum(0), alpha=clipped_weight))
    if W_pairs is not None:
        every_row = shards.sum(W_pairs.sum(0))
        sums.append(active.left.T[H_columns].add_(every_row, alpha=clipped_weight))
    return inverted(symmetric_matrices(torch.cat(sums), len(theta.H)), l2)


def pair_products(rows: Tensor) -> Tensor:
    """(k, r(r + 1)/2): the upper triangle of each row's product with itself."""
    i, j, _ = _triangle(rows.shape[1], rows.device)
    return _columns(rows, i).mul_(_columns(rows, j))


def symmetric_matrices(triangles: Tensor, rank: int) -> Tensor:
    """(k, r, r), from such upper triangles."""
    return _columns(triangles, _triangle(rank, triangles.device)[2]).view(-1, rank, rank)


@functools.lru_cache(maxsize=8)
def _triangle(rank: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The upper triangle's rows and columns; and for each entry, its twin in that triangle."""
    i, j = torch.triu_indices(rank, rank, device=device)
    pair = torch.empty(rank, rank, dtype=torch.long, device=device)
    pair[i, j] = pair[j, i] = torch.arange(len(i), device=device)
    return i, j, pair.flatten()


def _columns(matrix: Tensor, index: Tensor) -> Tensor:
    return matrix.gather(1, index.expand(len(matrix), -1))

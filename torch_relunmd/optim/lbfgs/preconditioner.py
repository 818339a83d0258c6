"""Block-diagonal preconditioners: an (r, r) inverse Hessian for a row of W or a column of H."""

from __future__ import annotations

import torch
from torch import Tensor

from ...kernels import Factors, ResidualPass
from ...linalg import inverse_gram, invert_each, thin_product
from ...target import Shards

_DAMPING = 1e-4
_LEAST_TRACE = 0.5  # of the mean; it stands for the clipped entries that a step brings up


def shared_preconditioner(gram: Tensor, l2: float) -> Tensor:
    """One (r, r) matrix for all rows: the inverse Hessian if no entry were clipped.

    ``gram`` is HHᵀ for the rows of W, and WᵀW for the columns of H.
    """
    return inverse_gram(gram, l2 + _DAMPING * float(gram.trace()) / len(gram))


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
    rank, device = len(theta.H), theta.H.device
    i, j = torch.triu_indices(rank, rank, device=device)
    H_pairs = _pairs(theta.H.T, i, j) if for_W else None
    W_pairs = None if H_columns is None else _pairs(theta.W, i, j)
    active = sweep(theta, right=H_pairs, left=None if W_pairs is None else W_pairs.T, pattern=True)
    sums = []
    if H_pairs is not None:
        sums.append(active.right.add_(H_pairs.sum(0), alpha=clipped_weight))
    if W_pairs is not None:
        every_row = shards.sum(W_pairs.sum(0))
        sums.append(active.left.T[H_columns].add_(every_row, alpha=clipped_weight))
    pair = torch.empty(rank, rank, dtype=torch.long, device=device)
    pair[i, j] = pair[j, i] = torch.arange(len(i), device=device)
    hessians = _columns(torch.cat(sums), pair.flatten()).view(-1, rank, rank)
    diagonals = hessians.diagonal(dim1=1, dim2=2)
    ridge = l2 + _DAMPING * diagonals.mean(1, keepdim=True)
    diagonals += ridge.where(ridge > 0, 1.0)
    return invert_each(hessians)


def _pairs(rows: Tensor, i: Tensor, j: Tensor) -> Tensor:
    return _columns(rows, i).mul_(_columns(rows, j))


def _columns(matrix: Tensor, index: Tensor) -> Tensor:
    return matrix.gather(1, index.expand(len(matrix), -1))

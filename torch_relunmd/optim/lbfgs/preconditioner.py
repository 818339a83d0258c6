"""Block-diagonal preconditioners: an (r, r) inverse Hessian for a row of W or a column of H.

Their ``sweep`` gives a process only its own share of the columns.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...kernels import Factors, ResidualPass
from ...linalg import invert_each, invert_triangles, outer_triangles, thin_product, unit_triangle
from ...target import Shards

DAMPING = 1e-4  # of the mean diagonal entry
_LEAST_TRACE = 0.5  # of the mean; it stands for the clipped entries that a step brings up


def inverted(hessians: Tensor, l2: float | Tensor) -> Tensor:
    """(k, r, r): their damped inverses, with the l2 term. ``hessians`` are overwritten."""
    hessians.diagonal(dim1=1, dim2=2).add_(l2)
    return invert_each(hessians, DAMPING)


def row_sizes(
    sweep: ResidualPass, shards: Shards, theta: Factors, inverses: list[Tensor], for_H: bool
) -> Tensor:
    """(k, 1): a multiple of the shared preconditioner for each row of W, then each column of H.

    It is one over the trace of the row's own Hessian, measured by the shared ``inverses``. So a
    row with many active entries takes shorter steps, at no cost in memory.
    """
    H_leverage, W_leverage = (
        thin_product(rows, inverse).mul_(rows).sum(1)
        for rows, inverse in zip((theta.H.T, theta.W), inverses, strict=True)
    )
    active = sweep(theta, right=H_leverage[:, None], left=W_leverage[None], pattern=True)
    traces = torch.cat([active.right[:, 0], active.left[0]][: 1 + for_H])
    total, count = shards.totals(float(traces.sum()), len(traces))
    return traces.div_(total / count or 1.0).add_(_LEAST_TRACE).reciprocal_()[:, None]


def row_preconditioners(
    sweep: ResidualPass,
    shards: Shards,
    theta: Factors,
    for_W: bool,
    for_H: bool,
    l2: float,
    clipped_weight: float,
) -> Tensor:
    """(k, r, r): an inverse Hessian for each row of W, then each column of H, as asked.

    Row i's Hessian sums hⱼhⱼᵀ over the entries where E is not zero. The clipped ones get
    ``clipped_weight``, since a step may bring them up.
    """
    W, Ht, rank = theta.W, theta.H.T, len(theta.H)
    right, left = outer_triangles(Ht) if for_W else None, outer_triangles(W) if for_H else None
    active = sweep(theta, right=right, left=None if left is None else left.T, pattern=True)
    sides = [] if right is None else [(active.right, right.sum(0))]
    sides += [] if left is None else [(active.left.T, shards.sum(left.sum(0)))]
    del right, left
    heights, ridge = [len(own) for own, _ in sides], l2 * unit_triangle(W)
    blocks = W.new_empty(sum(heights), rank, rank)
    for (own, every), out in zip(sides, blocks.split(heights), strict=True):
        invert_triangles(own.add_(ridge.add(every, alpha=clipped_weight)), DAMPING, out)
    return blocks

"""Inverse Hessian blocks for the rows of W and the columns of H."""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels import Factors, ResidualPass
from .algebra import inverse_gram

_DAMPING = 1e-4


def shared_block(other: Tensor, l2: float) -> Tensor:
    """One (r, r) block for all rows: the inverse Hessian if no entry were clipped.

    ``other`` is Hᵀ for the rows of W, and W for the columns of H.
    """
    gram = other.T @ other
    return inverse_gram(gram, l2 + _DAMPING * float(gram.trace()) / len(gram))


def own_blocks(
    sweep: ResidualPass, theta: Factors, sides: tuple[bool, bool], l2: float, clipped_weight: float
) -> Tensor:
    """An (r, r, k) stack: a block for each row of W, then for each column of H, as ``sides`` asks.

    Row i's Hessian sums hⱼhⱼᵀ over the entries where E is not zero. The clipped ones get
    ``clipped_weight``, since a step may bring them up.
    """
    rank, device = len(theta.H), theta.H.device
    i, j = torch.triu_indices(rank, rank, device=device)
    H_pairs, W_pairs = (
        factor.index_select(0, i) * factor.index_select(0, j) if wanted else None
        for factor, wanted in zip((theta.H, theta.W.T), sides, strict=True)
    )
    active = sweep(theta, right=None if H_pairs is None else H_pairs.T, left=W_pairs, pattern=True)
    sums = [
        torch.add(clipped_weight * pairs.sum(1, keepdim=True), own)
        for pairs, own in ((H_pairs, active.right.t()), (W_pairs, active.left))
        if pairs is not None
    ]
    pair = torch.empty(rank, rank, dtype=torch.long, device=device)
    pair[i, j] = pair[j, i] = torch.arange(len(i), device=device)
    blocks = (
        torch.cat(sums, dim=1).contiguous().index_select(0, pair.flatten()).view(rank, rank, -1)
    )
    diagonals = blocks.diagonal()
    ridge = l2 + _DAMPING * diagonals.mean(1, keepdim=True)
    diagonals += ridge.where(ridge > 0, 1.0)
    return _invert(blocks)


def times_own_blocks(blocks: Tensor, rows: Tensor) -> Tensor:
    """Each of ``rows`` (k, r) times its block."""
    return (blocks * rows.T.contiguous()[:, None]).sum(0).T


def _invert(blocks: Tensor) -> Tensor:
    """Gauss-Jordan on all blocks at once, in place: many times faster than LAPACK on each."""
    for k in range(len(blocks)):
        column = blocks[:, k].clone()
        blocks[:, k] = 0
        blocks[k, k] = 1
        row = blocks[k] / column[k]
        blocks.addcmul_(column[:, None], row, value=-1)
        blocks[k] = row
    return blocks

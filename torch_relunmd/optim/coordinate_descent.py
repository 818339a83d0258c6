"""Exact coordinate descent on the true loss."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels import Factors, row_blocks
from ..target import Mask, SparseRows
from .base import Point, Solver

_BLOCK = 32


class CoordinateDescent(Solver):
    """Minimise the true loss exactly in each entry of W, then of H (Awari and others).

    The true loss never rises. A step sorts all mn entries 2r times, so it suits small matrices.
    Arguments are those of ``Solver``.
    """

    learns_offset = False
    minimises_true_loss = True

    def advance(self, point: Point) -> Point:
        W, H, offset = point.theta
        nonzeros, mask = self.target.nonzeros, self.target.mask
        if self.free.W:
            W = _minimised(nonzeros, mask, Factors(W, H, offset), self.scaled_l2)
        if self.free.H:
            if mask is not None:
                mask = mask._replace(entries=mask.entries.transposed())
            H = _minimised(nonzeros.transposed(), mask, Factors(H.T, W.T, offset), self.scaled_l2).T
        trial = self.measure(Factors(W, H, offset))
        return trial if trial.true_objective <= point.true_objective else point


def _minimised(nonzeros: SparseRows, mask: Mask | None, at: Factors, l2: float) -> Tensor:
    """W after each of its columns in turn has been set to its best."""
    W = at.W.clone()
    for rows, x in row_blocks(nonzeros, mask):
        known, x = ~x.isnan(), x.nan_to_num()
        theta = (W[rows] @ at.H).add_(at.offset).mul_(known)
        for k, h in enumerate(at.H):
            slopes = h * known
            move = _best_move(theta, slopes, x, W[rows, k, None], l2)
            W[rows, k, None] += move
            theta.addcmul_(move, slopes)
    return W


def _best_move(theta: Tensor, h: Tensor, x: Tensor, w: Tensor, l2: float) -> Tensor:
    """For each row, the d that minimises ‖x - max(0, θ + dh)‖² + l2·(w + d)², as a column."""
    breaks, order = torch.where(h != 0, -theta / h, 0.0).sort()
    # Where it is above zero, an entry adds ad² - 2bd + c to the loss.
    terms = torch.stack([h * h, h * (x - theta), theta * (theta - 2 * x)])
    terms, sorted_h = terms.gather(2, order.expand(3, -1, -1)), h.gather(1, order)
    # Rising entries count after their break, falling ones before. One sum would cancel in `a`.
    rising = pad(_running_sums(terms * (sorted_h > 0)), (1, 0))
    falling = pad(_running_sums((terms * (sorted_h < 0)).flip(2)).flip(2), (0, 1))
    a, b, c = rising + falling
    a, b = a + l2, b - l2 * w
    low, high = pad(breaks, (1, 0), value=-torch.inf), pad(breaks, (0, 1), value=torch.inf)
    moves = torch.where(a > 0, b / a, 0.0).clamp(low, high)
    losses = (moves * (a * moves - 2 * b) + c).nan_to_num(nan=torch.inf)
    move = moves.gather(1, losses.argmin(1, keepdim=True))

    def loss(d: Tensor | float) -> Tensor:
        return ((theta + d * h).relu_() - x).square_().sum(1, keepdim=True) + l2 * (w + d) ** 2

    # Far from zero the sums above round badly, so check the winner directly.
    return move.where(loss(move) < loss(0.0), 0.0)


def _running_sums(terms: Tensor) -> Tensor:
    """Along the last dimension, by products, since CUDA has no deterministic ``cumsum``."""
    count = terms.shape[-1]
    block = min(count, _BLOCK)  # or padding would multiply the memory of short rows
    blocks = pad(terms, (0, -count % block)).unflatten(-1, (-1, block))
    sums: Tensor = blocks @ terms.new_ones(block, block).triu()
    if count > block:
        sums[..., 1:, :] += _running_sums(sums[..., :-1, -1])[..., None]
    return sums.flatten(-2)[..., :count]

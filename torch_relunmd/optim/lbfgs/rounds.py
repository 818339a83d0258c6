"""Rounds on a list: iterations that share one search for the positive entries of Θ.

That search is the only part of a pass whose cost grows as mn. On a large sparse matrix, the
iterations of a *round* therefore see only the entries that were near or above zero when it began.
The next search then tells the true loss, and so how much they missed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import native
from ...kernels import Factors, ResidualPass
from ...target import Target
from . import policy


class Neighbourhood(NamedTuple):
    """The pass for a round that begins at ``theta``. It follows from that, and is never saved."""

    theta: Factors
    sweep: ResidualPass | None

    def is_at(self, theta: Factors) -> bool:
        own = self.theta
        return own.offset == theta.offset and all(map(torch.equal, own[:2], theta[:2]))


def is_large(target: Target) -> bool:
    return math.prod(target.whole_shape) >= policy.LARGE


def longest_round(target: Target, rank: int) -> int:
    """0 where lists would save little."""
    (m, n), mask = target.shape, target.mask
    if not is_large(target) or target.shards.count > 1 or (mask is not None and mask.lists_known):
        return 0
    if target.signed or target.device.type != "cpu" or not native.library():
        return 0  # only the compiled kernel can skip
    return policy.longest_round(m * n, target.nnz + (m + n) * rank)


def hold_back(start: Tensor, end: Tensor) -> None:
    """Shorten the furthest moves from the rows of ``start`` to those of ``end``, in ``end``."""
    sizes = torch.maximum(start.norm(dim=1), end.norm(dim=1))
    moves = (torch.pairwise_distance(start, end, eps=0) / sizes).nan_to_num_()
    usual = moves.kthvalue(math.ceil((1 - policy.HELD_SHARE) * len(moves))).values
    limit = usual.clamp(min=policy.FREE_MOVE)
    far = (moves > limit).nonzero()[:, 0]
    end[far] = start[far].lerp(end[far], limit / moves[far, None])

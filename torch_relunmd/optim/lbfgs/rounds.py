"""How many iterations share one search for the positive entries of Θ.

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

# A fit cannot run out of time within a round, so none is very long.
FIRST_ROUND, _MOST_ITERATIONS = 8, 48
# Below this many entries, a search takes too little time to be worth sharing.
LARGE = 1 << 30
# An iteration costs about as much as a search of this many entries, for each nonzero and for each
# entry of the factors. At its longest, a round spends three times as long iterating as searching.
_ITERATION_COST, _LONGEST = 150, 3
# What the next round's length is multiplied by, if the true loss is within so many times the one
# that this round saw.
_GROWTH = (1.02, 4.0), (1.1, 1.0), (1.5, 0.5)
# Most of what a round misses lies in the few rows that it throws far, among entries that it does
# not see. So this share of the rows is held to the move of the others, or to so much of its norm.
_HELD_SHARE, _FREE_MOVE = 0.005, 0.2


class Neighbourhood(NamedTuple):
    """The pass for a round that begins at ``theta``. It follows from that, and is never saved."""

    theta: Factors
    sweep: ResidualPass | None

    def is_at(self, theta: Factors) -> bool:
        own = self.theta
        return own.offset == theta.offset and all(map(torch.equal, own[:2], theta[:2]))


def longest_round(target: Target, rank: int) -> int:
    """0 where rounds would save little."""
    (m, n), mask = target.shape, target.mask
    if m * n < LARGE or target.shards.count > 1 or (mask is not None and mask.lists_known):
        return 0
    if target.signed or target.device.type != "cpu" or not native.library():
        return 0  # only the compiled kernel can skip
    longest = _LONGEST * m * n // (_ITERATION_COST * (target.nnz + (m + n) * rank))
    return min(longest, _MOST_ITERATIONS) if longest >= FIRST_ROUND else 0


def hold_back(start: Tensor, end: Tensor) -> None:
    """Shorten the furthest moves from the rows of ``start`` to those of ``end``, in ``end``."""
    sizes = torch.maximum(start.norm(dim=1), end.norm(dim=1))
    moves = (torch.pairwise_distance(start, end, eps=0) / sizes).nan_to_num_()
    usual = moves.kthvalue(math.ceil((1 - _HELD_SHARE) * len(moves))).values
    limit = usual.clamp(min=_FREE_MOVE)
    far = (moves > limit).nonzero()[:, 0]
    end[far] = start[far].lerp(end[far], limit / moves[far, None])


def next_round(length: int, longest: int, before: float, seen: float, true: float) -> int:
    """From the true loss ``before`` a round, and the two after it. Below 2, rounds end for good."""
    growth = next((growth for most, growth in _GROWTH if true <= most * seen), 0.25)
    # Where a search is at its dearest, rounds that miss much still beat steps that each need one.
    shortest = FIRST_ROUND if longest == _MOST_ITERATIONS and true < before else 0
    return min(max(int(length * growth), shortest), longest)

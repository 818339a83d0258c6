"""How many iterations share one search for the positive entries of Θ.

That search is the only part of a pass whose cost grows as mn. On a large sparse matrix, the
iterations of a *round* therefore see only the entries that were near or above zero when it began.
The next search then tells the true loss, and so how much they missed.
"""

from __future__ import annotations

from typing import NamedTuple

import torch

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


def next_round(length: int, longest: int, seen_loss: float, true_loss: float) -> int:
    """Below 2, rounds end for good."""
    growth = next((growth for most, growth in _GROWTH if true_loss <= most * seen_loss), 0.25)
    return min(int(length * growth), longest)

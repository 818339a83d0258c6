"""What every form returns, and the numbers that it may use."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..models.storage.parts import Parts


class Precision(NamedTuple):
    dtype: torch.dtype  # of the numbers that are stored as floats
    rounds: bool = True  # whether others may be coded in fewer bits

    def bits(self, width: int) -> int:
        """Of a number that would be coded at this ``width``."""
        return width if self.rounds else 8 * self.dtype.itemsize


class Candidate(NamedTuple):
    parts: Parts
    loss: float


class Misses(NamedTuple):
    """Entries that a remainder could mend."""

    indices: Tensor  # rising
    values: Tensor
    rest: float  # the loss at all other entries
    weights: Tensor | None = None  # of each one's squared error
    gains: Tensor | None = None  # what it costs to leave each out, if not its weighted square


def lowest(*candidates: Candidate | None) -> Candidate:
    """The first among equals. One at least must not be None."""
    return min(filter(None, candidates), key=lambda c: math.inf if math.isnan(c.loss) else c.loss)

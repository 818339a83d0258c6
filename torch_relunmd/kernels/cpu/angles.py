"""Θ's signs as angles.

An entry has the sign of the cosine between its row's and its column's factors, once the offset is
a component of both. If each direction moves by at most d, that changes by at most d·(2 + d).
"""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..interface import Factors


def margin(reach: float) -> float:
    """How far a cosine can rise while both directions stay within ``reach``."""
    return reach * (2 + reach)


def directions(theta: Factors, balance: Tensor) -> list[Tensor]:
    """One for each row, and one for each column; of at most unit length."""
    W, H, offset = theta
    sides = [W * balance, H.T / balance]
    if offset:
        lasts = abs(offset) ** 0.5, math.copysign(abs(offset) ** 0.5, offset)
        sides = [pad(side, (0, 1), value=last) for side, last in zip(sides, lasts, strict=True)]
    return [normalize(side, out=side) for side in sides]


class Sample:
    """The cosines between ``side`` rows and as many columns."""

    def __init__(self, theta: Factors, side: int) -> None:
        i, j = _drawn(len(theta.W), theta.H.shape[1], side)
        W, Ht = theta.W.index_select(0, i), theta.H.T.index_select(0, j)
        # Scales that make each column of W like its row of H, which widens the angles.
        self.balance = (Ht.norm(dim=0) / W.norm(dim=0)).sqrt_().nan_to_num_(1, 1).clamp_(1e-6, 1e6)
        rows, columns = directions(Factors(W, Ht.T, theta.offset), self.balance)
        self.dimension = rows.shape[1]
        self._cosines = rows @ columns.T

    def share_within(self, reach: float) -> float:
        """The share of entries that could be positive after such a move."""
        safe = torch.count_nonzero(self._cosines <= -margin(reach))
        return 1 - int(safe) / self._cosines.numel()


@functools.lru_cache(maxsize=16)
def _drawn(m: int, n: int, side: int) -> list[Tensor]:
    # At random, since even steps would miss a band; but always the same ones.
    generator = torch.Generator("cpu").manual_seed(0)
    return [torch.randint(size, (side,), generator=generator, device="cpu") for size in (m, n)]

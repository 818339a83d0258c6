"""Small passes that together take every loop, branch and compiled variant of the Triton kernel.

Θ is exact in any order of adding, so rounding takes no entry across the link's corners. Yet its
factors need more bits than TF32 has, and in float64 more than float32 has.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...target import Mask, SparseRows
from ..interface import Entries, Factors, Residual, ResidualPass
from ..losses import KL, SQUARED, Huber
from ..objective import Link, Objective

_RANK, _RIGHT, _LEFT = 35, 33, 18  # each takes several of the kernel's products, and part of one
_WHOLE_BITS = 7  # of an entry of Θ, before the point
_CEILING = 2.0


class Case(NamedTuple):
    objective: Objective
    shape: tuple[int, int] = 40, 70
    programs: int = 4  # so few that each walks over several tiles; 1 is the deterministic way
    lists_known: bool | None = None  # None: no mask
    upper: bool = False
    weighted: bool = False
    pattern: bool = False
    offset: float = -1.0
    leak: float = 0.3
    has_nan: bool = False

    def entries(self, device: torch.device, dtype: torch.dtype, bits: int) -> Entries:
        draw, link = _Draw(self.shape, bits, seed=0), self.objective.link
        X = (2.5 * draw.uniform()).add_(0.125).float().double() * (draw.uniform() < 0.3)
        X[1:2], X[2:4] = 1, 0  # a full row, and empty ones
        if self.shape[1] > 128:  # an empty tile, and one with a single entry
            X[:, 32:64], X[40, 50] = 0, 1
        if link.signed:
            X *= (draw.uniform() - 0.5).sign()
        counts = torch.ones_like(X, dtype=torch.bool).triu_(1 if self.upper else -len(X))
        known = draw.uniform() < 0.7
        weights = draw.uniform() + 0.5 if self.weighted else None

        def listed(where: Tensor, values: Tensor, weights: Tensor | None) -> SparseRows:
            where = where & counts
            numbers = (own if own is None else own[where].to(dtype) for own in (values, weights))
            parts: list[Any] = [*where.nonzero().T, *numbers]
            return SparseRows.from_sorted(self.shape, *parts).to(device)

        mask = None
        if self.lists_known is not None:
            X *= known
            mask = Mask(listed(known == self.lists_known, X, None), self.lists_known)
        return Entries(listed(X != 0, link.capped(X), weights), mask, self.objective, self.upper)

    def run(
        self, sweep: ResidualPass, device: torch.device, dtype: torch.dtype, bits: int
    ) -> Residual:
        (m, n), draw = self.shape, _Draw(self.shape, bits, seed=1)
        W, Ht = draw.factor(m, whole=0), draw.factor(n, whole=1)
        if n > 128:
            Ht[32:64] = 0
        if self.has_nan:
            W[0] = math.nan
        operands = W, Ht.T, draw.uniform(n, _RIGHT) - 0.5, draw.uniform(_LEFT, m) - 0.5
        W, H, right, left = (own.to(device, dtype) for own in operands)
        theta = Factors(W, H, round(self.offset * 2**bits) / 2**bits)
        return sweep(
            theta, right=right, left=left, total=True, leak=self.leak, pattern=self.pattern
        )


def cases() -> Iterator[Case]:
    """A mask and each loss are compiled apart. Each loss meets each link and each kind of mask."""
    for turn, loss in enumerate([SQUARED, Huber(0.7), KL(0.7)]):
        masks = [None, True, False, None, True][turn:]
        plain, capped = Objective(Link(), loss), Objective(Link(ceiling=_CEILING), loss, 0.6)
        signed = Objective(Link(signed=True), loss, 1.3)
        yield Case(capped, (40, 70) if turn else (70, 165), 6, masks[0], weighted=True)
        yield Case(signed, lists_known=masks[1], upper=turn == 1, offset=-0.7 if turn else -1.0)
        yield Case(plain, programs=1, lists_known=masks[2], upper=turn < 2, offset=0.3, leak=1.0)
        curved = [signed, capped, plain][turn]
        yield Case(curved, (5, 40), 1 + turn, masks[1], pattern=True, leak=0.3 * turn)
        yield Case(plain, (1, 1), has_nan=True)
    yield Case(signed, (5, 9), offset=0.5)  # where no threshold is left


def fine_bits(dtype: torch.dtype) -> int:
    """How many bits an entry of Θ has room for after the point."""
    return round(-math.log2(torch.finfo(dtype).eps)) - _WHOLE_BITS


class _Draw:
    def __init__(self, shape: tuple[int, int], bits: int, seed: int) -> None:
        self._shape, self._unit = shape, 2.0**-bits
        self._generator = torch.Generator("cpu").manual_seed(seed)

    def uniform(self, *shape: int) -> Tensor:
        numbers = torch.empty(shape or self._shape, dtype=torch.float64, device="cpu")
        return numbers.uniform_(generator=self._generator).div_(self._unit).round_() * self._unit

    def factor(self, rows: int, whole: int) -> Tensor:
        """Every other column is whole; so are some rows, which puts Θ right on the corners."""
        factor = 1.5 * self.uniform(rows, _RANK) - 0.75
        factor[:, whole::2].round_()
        factor[::4].round_()
        return factor.div_(self._unit).round_() * self._unit

"""Skip the entries that are safely below zero.

One sweep lists the entries within a margin of zero. Later passes visit only those, and the few
rows and columns that have strayed further than the margin allows. Nothing is approximated.

Whether a pass uses a list depends on Θ alone, and its result never depends on which list. So the
list is no part of a solver's state, and a resumed fit goes on exactly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import native
from ..interface import Entries, Factors
from .angles import Sample, directions, margin
from .shortlist import Shortlist

# In a smaller matrix, keeping a list costs more than it saves.
_LEAST_ENTRIES = 1 << 23
_ROOM_PER_NONZERO = 12
# A sample has at least this side, and would hit a full list this many times.
_SAMPLED_SIDE, _HITS = 256, 50
_REACHES = [0.002 * 1.4**k for k in range(14)]
# A list is planned to last until this share of the rows, or of the columns, has strayed.
_STRAYS = 0.02
# Costs are shares of a whole sweep. Past the first, even a list of the positive entries does not
# pay. The second is a screening's with directions rounded to bytes, which have that many levels.
_WORTHWHILE, _BYTE_SCREENING, _LEVELS = 0.2, 0.35, 127


class _Plan(NamedTuple):
    reach: float
    in_bytes: bool
    cost: float  # of the screening


class _Screened(NamedTuple):
    """A list, what it was made for, and its history. Never changed, since threads may share it."""

    shortlist: Shortlist
    balance: Tensor
    directions: list[Tensor]
    reach: float
    passes: int
    cost: float  # of the screening and of all strays since


class Skipping:
    def __init__(self, entries: Entries, library: native.Library) -> None:
        self._entries, self._library = entries, library
        self._size = math.prod(entries.nonzeros.shape)
        self._screened: _Screened | None = None

    def shortlist(self, theta: Factors) -> Shortlist | None:
        """A list with all the positive entries that count; None where a whole sweep is faster."""
        nonzeros, mask, _ = self._entries
        price = _price(theta) / self._size
        if mask is not None and mask.lists_known and price * len(mask.listed.values) < 1:
            return Shortlist.of(mask.listed)
        if self._size < _LEAST_ENTRIES or price * len(nonzeros.values) > _WORTHWHILE:
            return None
        capacity = self._capacity(theta)
        sample = Sample(theta, max(_SAMPLED_SIDE, math.isqrt(_HITS * self._size // capacity)))
        least = sample.share_within(_REACHES[0]) * self._size
        if price * least > _WORTHWHILE or 2 * least > capacity:
            self._screened = None
            return None
        shortlist, speed = self._reused(theta, sample)
        if shortlist is not None:
            return shortlist
        self._screened = None  # frees its memory first
        screened = self._screen(theta, sample.balance, self._plan(theta, sample, speed))
        self._screened = screened
        return self._with_strays(screened, _moves(theta, screened))

    def _capacity(self, theta: Factors) -> int:
        nonzeros = self._entries.nonzeros
        return _ROOM_PER_NONZERO * len(nonzeros.values) + sum(nonzeros.shape) * len(theta.H)

    def _reused(self, theta: Factors, sample: Sample) -> tuple[Shortlist | None, float]:
        """The last list; or, if a new one is due, how far directions move in a pass."""
        last = self._screened
        shapes = sample.balance.shape, sample.dimension
        if last is None or (last.balance.shape, last.directions[0].shape[1]) != shapes:
            return None, 0.0
        moves = _moves(theta, last)
        extra = _price(theta) * sum(int((side > last.reach).sum()) / len(side) for side in moves)
        if extra > last.cost / last.passes:  # from here on, the mean cost of a pass would rise
            far = (side.kthvalue(math.ceil((1 - _STRAYS) * len(side))).values for side in moves)
            return None, float(max(far)) / last.passes
        self._screened = last._replace(passes=last.passes + 1, cost=last.cost + extra)
        return self._with_strays(last, moves), 0.0

    def _plan(self, theta: Factors, sample: Sample, speed: float) -> _Plan:
        """The cheapest for each pass: a wider reach lasts longer, but lists more."""
        rounding = 1.2 * math.sqrt(sample.dimension / 12) / _LEVELS
        costs = {}
        for reach in _REACHES:
            share = sample.share_within(reach)
            if 1.5 * share * self._size > self._capacity(theta):
                break
            plan, left = _Plan(reach, False, 1.0), reach
            if self._library.multiplies_bytes and reach > rounding:
                plan, left = _Plan(reach, True, _BYTE_SCREENING), (reach**2 - rounding**2) ** 0.5
            costs[plan] = plan.cost * min(speed / left, 1) + _price(theta) * share
        return min(costs, key=costs.__getitem__)

    def _screen(self, theta: Factors, balance: Tensor, plan: _Plan) -> _Screened:
        sides = directions(theta, balance)
        rounding = 8 * sides[0].shape[1] * torch.finfo(balance.dtype).eps
        (rows, columns), offset = sides, margin(plan.reach) + rounding
        if plan.in_bytes:
            # The list is then for the rounded directions, and rounding counts as a move.
            rows, columns = (s.nan_to_num_().mul_(_LEVELS).round_().to(torch.int8) for s in sides)
            sides, offset = [side.div_(_LEVELS) for side in sides], offset * _LEVELS**2
        shortlist = Shortlist.of_positive(
            Factors(rows, columns.T, offset),
            self._capacity(theta),
            self._entries.upper,
            self._library,
        )
        return _Screened(shortlist, balance, sides, plan.reach, 1, plan.cost)

    @staticmethod
    def _with_strays(screened: _Screened, moves: list[Tensor]) -> Shortlist:
        rows, columns = (side > screened.reach for side in moves)
        assert screened.shortlist.whole_rows is not None
        return screened.shortlist._replace(
            whole_rows=rows | screened.shortlist.whole_rows,
            whole_columns=columns.nonzero()[:, 0].int(),
        )


def _price(theta: Factors) -> float:
    """What a listed entry costs, in entries of a whole sweep."""
    return 3 + 100 / (len(theta.H) + 4)


def _moves(theta: Factors, screened: _Screened) -> list[Tensor]:
    """How far each row's and each column's direction is from the one that was screened."""
    pairs = zip(directions(theta, screened.balance), screened.directions, strict=True)
    return [new.sub_(old).norm(dim=1).nan_to_num_(math.inf) for new, old in pairs]

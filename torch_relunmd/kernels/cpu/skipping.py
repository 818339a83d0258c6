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
from .clusters import clustered
from .shortlist import BYTE_LEVELS, Shortlist

# Costs are in whole sweeps. A list with a share s of the entries costs s·_price(theta) in each
# pass. Screening it costs one sweep, shared among the reach / speed passes that it lasts. `_plan`
# minimises the sum. No constant here changes what a pass computes, only how long it takes;
# `scripts/benchmark speed skipping` shows their joint effect.

# Following a list normalises all m + n directions in each pass. That takes about a tenth of a sweep
# at 10,000×10,000, and its share grows as 1/side: to a third at this size, which is 2,900×2,900.
_LEAST_ENTRIES = 1 << 23
# Where Θ is nowhere positive, a list beats a sweep if fewer than this share of X is nonzero.
_FLAT_SHARE = 0.1
# At 4 bytes an index against the 8 that X takes for a nonzero, the list is at most six times X.
_ROOM_PER_NONZERO = 12
# A share is estimated from side² sampled entries, of which a full list would hold _HITS. That count
# varies by about 1/√50 = 14%, so the margin of 1.5 that a plan leaves is over three deviations.
_SAMPLED_SIDE, _HITS, _SAMPLING_MARGIN = 256, 50, 1.5
# From 0.002 to 0.16. The cost a/reach + b·reach is flat at its minimum: with a ratio of 1.4 the
# nearest reach is off by at most √1.4, which costs (√1.4 + 1/√1.4)/2, or 1.4% more.
_REACHES = [0.002 * 1.4**k for k in range(14)]
# A row or column that strays is visited whole. With this share of each, and a price of about 6,
# that adds a quarter of a sweep to a pass; so a list is planned to last until then.
_STRAYS = 0.02
# The most that the positive entries alone may cost. The margin lists a few times as many, and the
# screenings and strays come on top, so beyond a fifth of a sweep nothing would be left to gain.
_WORTHWHILE = 0.2
# One instruction multiplies four times as many bytes as floats, which gives 0.25; the rest is for
# noting the columns, which is no faster.
_BYTE_SCREENING = 0.35
# A product of d terms is off by up to d·eps, here and in Θ; normalising adds as much again. Twice
# their sum keeps an entry that rounds above zero on the list.
_ROUNDINGS = 8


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
    def __init__(self, entries: Entries, library: native.Library, screens: bool = True) -> None:
        self._entries, self._library = entries, library
        self._screens = screens and not entries.objective.link.signed
        self._size = math.prod(entries.nonzeros.shape)
        self._screened: _Screened | None = None
        self._levels = BYTE_LEVELS.get(library.byte_depth, 1)  # what a unit vector is scaled to

    def shortlist(self, theta: Factors) -> Shortlist | None:
        """A list with all the positive entries that count; None where a whole sweep is faster."""
        nonzeros, mask = self._entries[:2]
        is_flat = len(theta.H) == 1 and theta.offset <= 0 and not theta.H.any()
        if is_flat and len(nonzeros.values) < _FLAT_SHARE * self._size:
            return Shortlist.empty(nonzeros)
        if mask is None and self._size < _LEAST_ENTRIES:
            return None
        price = _price(theta) / self._size
        if mask is not None and mask.lists_known and price * len(mask.entries.values) < 1:
            return Shortlist.of(mask.entries)
        is_full = price * len(nonzeros.values) > _WORTHWHILE
        if self._size < _LEAST_ENTRIES or is_full or not self._screens:
            return None
        capacity, sample = self._capacity(theta), self._sample(theta)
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

    def wide_shortlist(self, theta: Factors) -> Shortlist | None:
        """A list of half the capacity that depends on Θ alone; None if too much is positive."""
        self._screened = None
        sample, most = self._sample(theta), self._capacity(theta) / 2 / self._size
        reach = max((own for own in _REACHES if sample.share_within(own) <= most), default=None)
        if reach is None:
            return None
        sides, eps = directions(theta, sample.balance), torch.finfo(torch.float32).eps
        offset = margin(reach) + _ROUNDINGS * sample.dimension * eps
        clusters = clustered(Factors(sides[0], sides[1].T, offset), self._entries.upper)
        if clusters is not None:
            sides[0], sides[1] = sides[0][clusters.row_order], sides[1][clusters.column_order]
        fine = Factors(sides[0], sides[1].T, offset)
        options = self._capacity(theta), self._entries.upper, self._library
        if self._library.byte_depth:
            # A search in bytes with a wider margin finds candidates, which the fine factors sift.
            rows, columns = rounded = [self._in_bytes(side) for side in sides]
            pairs = zip(rounded, sides, strict=True)
            move = (
                sum(
                    float(torch.div(new, self._levels).sub_(old).norm(dim=1).max())
                    for new, old in pairs
                )
                / 2
            )
            saved = (1 - _BYTE_SCREENING) * (1 if clusters is None else clusters.share)
            if _price(theta) * sample.share_within(reach + move) < saved:
                coarse = Factors(rows, columns.T, (offset + margin(move)) * self._levels**2)
                return Shortlist.of_positive(coarse, *options, fine, clusters)
        return Shortlist.of_positive(fine, *options, None, clusters)

    def _in_bytes(self, side: Tensor) -> Tensor:
        return side.nan_to_num().mul_(self._levels).round_().to(torch.int8)

    def _sample(self, theta: Factors) -> Sample:
        side = math.isqrt(_HITS * self._size // self._capacity(theta))
        return Sample(theta, max(_SAMPLED_SIDE, side))

    def _capacity(self, theta: Factors) -> int:
        nonzeros = self._entries.nonzeros
        return _ROOM_PER_NONZERO * len(nonzeros.values) + sum(nonzeros.shape) * len(theta.H)

    def _reused(self, theta: Factors, sample: Sample) -> tuple[Shortlist | None, float]:
        """The last list; or, if a new one is due, how far directions move in a pass."""
        last = self._screened
        shapes = sample.balance.shape, sample.dimension
        if last is None or (last.balance.shape, last.directions[0].shape[1]) != shapes:
            return None, math.inf
        moves = _moves(theta, last)
        extra = _price(theta) * sum(int((side > last.reach).sum()) / len(side) for side in moves)
        if extra > last.cost / last.passes:  # from here on, the mean cost of a pass would rise
            far = (side.kthvalue(math.ceil((1 - _STRAYS) * len(side))).values for side in moves)
            return None, float(max(far)) / last.passes
        self._screened = last._replace(passes=last.passes + 1, cost=last.cost + extra)
        return self._with_strays(last, moves), 0.0

    def _plan(self, theta: Factors, sample: Sample, speed: float) -> _Plan:
        """The cheapest for each pass: a wider reach lasts longer, but lists more."""
        # Rounding moves each of d components evenly within one level, so a direction by √(d/12)
        # levels on average; 1.2 times that covers most. It adds to a move in quadrature.
        rounding = 1.2 * math.sqrt(sample.dimension / 12) / self._levels
        costs = {}
        for reach in _REACHES:
            share = sample.share_within(reach)
            if _SAMPLING_MARGIN * share * self._size > self._capacity(theta):
                break
            plan, left = _Plan(reach, False, 1.0), reach
            if self._library.byte_depth and reach > rounding:
                plan, left = _Plan(reach, True, _BYTE_SCREENING), (reach**2 - rounding**2) ** 0.5
            costs[plan] = plan.cost * min(speed / left, 1) + _price(theta) * share
        return min(costs, key=costs.__getitem__)

    def _screen(self, theta: Factors, balance: Tensor, plan: _Plan) -> _Screened:
        sides = directions(theta, balance)
        rounding = _ROUNDINGS * sides[0].shape[1] * torch.finfo(balance.dtype).eps
        (rows, columns), offset = sides, margin(plan.reach) + rounding
        if plan.in_bytes:
            levels = self._levels
            # The list is then for the rounded directions, and rounding counts as a move.
            rows, columns = map(self._in_bytes, sides)
            sides = [
                side.copy_(own).div_(levels)
                for side, own in zip(sides, (rows, columns), strict=True)
            ]
            offset *= levels**2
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
    """What an entry on the list costs, in entries of a whole sweep.

    A sweep spends r + 4 operations on an entry: its product and its sign. On a list, no load is
    shared between entries, which triples that; and about 100 go to the index, the marks and the
    sum across a vector. Both figures are rough, and vary with the processor.
    """
    return 3 + 100 / (len(theta.H) + 4)


def _moves(theta: Factors, screened: _Screened) -> list[Tensor]:
    """How far each row's and each column's direction is from the one that was screened."""
    pairs = zip(directions(theta, screened.balance), screened.directions, strict=True)
    return [new.sub_(old).norm(dim=1).nan_to_num_(math.inf) for new, old in pairs]

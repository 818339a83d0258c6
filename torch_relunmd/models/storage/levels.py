"""The numbers that codes stand for.

The 2^b codes of a width b fall into eight segments, by their top three bits. Each segment's levels
are evenly spaced, so 16 numbers describe them all. Up to 4 bits that allows any levels; beyond, it
follows a bell, a long tail or a hole around zero closely.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .bits import two_to

SEGMENTS, WIDEST = 8, 16


class Levels(NamedTuple):
    """Those of each row of a matrix."""

    widths: Tensor  # (rows, 1), int64
    shift: Tensor  # a code's bits below those of its segment
    starts: Tensor  # (rows, SEGMENTS), float32
    steps: Tensor

    @classmethod
    def from_ends(cls, widths: Tensor, ends: Tensor) -> Levels:
        """``ends`` (rows, SEGMENTS, 2) holds each segment's first and last level."""
        shift, ends = (widths[:, None] - 3).clamp(min=0), ends.float()
        intervals = (two_to(shift) - 1).clamp(min=1)
        return cls(widths[:, None], shift, ends[..., 0], (ends[..., 1] - ends[..., 0]) / intervals)

    @classmethod
    def even(cls, widths: Tensor, centred: bool) -> Levels:
        """Evenly spaced: within ±1 if ``centred``, else from 0 to below 1."""
        widths = widths[:, None]
        shift = (widths - 3).clamp(min=0)
        step = (2 if centred else 1) / two_to(widths).float()
        starts = step * two_to(shift) * torch.arange(SEGMENTS, device=widths.device)
        starts = starts + step / 2 - 1 if centred else starts
        return cls(widths, shift, starts, step.expand_as(starts))

    def of(self, codes: Tensor) -> Tensor:
        segment = codes.bitwise_right_shift(self.shift)
        within = codes - segment * two_to(self.shift)
        return self.starts.gather(1, segment) + self.steps.gather(1, segment) * within

    def rows(self, index: slice | Tensor) -> Levels:
        return Levels(*(field[index] for field in self))


class Rounder:
    """Finds the nearest level. It is made once and called often, so it prepares what it can."""

    def __init__(self, levels: Levels) -> None:
        self._levels, self._last = levels, (two_to(levels.shift) - 1).float()
        widths, _, starts, steps = levels
        middles = (starts[:, :-1] + steps[:, :-1] * self._last + starts[:, 1:]) / 2
        unused = torch.arange(1, SEGMENTS, device=widths.device) >= two_to(widths)
        self._bounds = middles.masked_fill(unused, torch.inf).cummax(1).values.contiguous()
        self._steps = steps.where(steps != 0, 1e-30)
        self._zero = torch.zeros_like(self._last)

    def __call__(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The codes and the levels for float32 ``values`` (rows, columns)."""
        segment = torch.searchsorted(self._bounds, values.contiguous())
        start, step = self._levels.starts.gather(1, segment), self._steps.gather(1, segment)
        within = (values - start).div_(step).round_().clamp(self._zero, self._last)
        return (segment << self._levels.shift).add_(within.long()), start.addcmul_(step, within)

"""Fit the levels of one width to a set of numbers. The sets are small, so this runs in NumPy."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...models.storage.levels import SEGMENTS
from ..top_k import largest

Array: TypeAlias = NDArray[np.float64]

TABLE_BYTES = 2 * 2 * SEGMENTS
FEW_BYTES = 40 * TABLE_BYTES  # below this, a table may cost more than it gives
_SAMPLE, _EXTREMES, _CUTS, _REFINEMENTS = 6000, 1000, 32, 4
_WIDEST_FREE, _WIDEST_REFINED = 4, 6
_FINER_THAN_FLOAT16 = 12
_NOISE_DIVISOR = 6  # in theory 12; but random gaps understate the density, and segments are few


class Sample(NamedTuple):
    """Rising numbers, each with the weight of its squared error."""

    values: Array
    weights: Array
    source: tuple[Tensor, Tensor]  # all that it was drawn from

    @classmethod
    def of(cls, values: Tensor, weights: Tensor) -> Sample:
        """All of the largest, since one that is clipped costs dearly, and some of the others."""
        source = values, weights = values.flatten(), weights.expand_as(values).flatten()
        if (size := len(values)) > _SAMPLE + _EXTREMES:
            extreme = largest(values.abs() * (weights > 0), _EXTREMES)
            drawn = torch.arange(_SAMPLE, device=values.device) * 2654435761 % size
            others, extremes = drawn[~extreme[drawn]], extreme.nonzero()[:, 0]
            values = torch.cat([values[others], values[extremes]])
            weights = torch.cat([weights[others] * (size / _SAMPLE), weights[extremes]])
        x, mass = (side.cpu().numpy().astype(np.float64) for side in (values, weights))
        counts = (mass > 0) & (mass < np.inf)  # a scale for subnormal numbers can overflow
        x, mass = (x[counts], mass[counts]) if counts.any() else (x, np.full_like(x, 1e-300))
        order = x.argsort()
        return cls(x[order].clip(-6e4, 6e4), mass[order], source)

    def stretched(self, ends: Array) -> Array:
        """Segments that leave out no number, but for those that the sample showed to be clipped.

        What looks like a hole between two of them may hold numbers that were not drawn.
        """
        values, weights = (side.cpu().numpy() for side in self.source)
        if len(values) <= _SAMPLE + _EXTREMES or not (weights > 0).any():
            return ends
        values, ends = np.sort(values[weights > 0]).astype(np.float64).clip(-6e4, 6e4), ends.copy()
        for before, after in pairwise(ends):
            hole = values[values.searchsorted(before[1]) : values.searchsorted(after[0], "right")]
            if len(hole) > 2:
                before[1], after[0] = hole[np.diff(hole).argmax() :][:2]
        ends[0, 0] = values[0] if ends[0, 0] == self.values[0] else ends[0, 0]
        ends[-1, 1] = values[-1] if ends[-1, 1] == self.values[-1] else ends[-1, 1]
        return ends


def fitted_table(sample: Sample, width: int) -> tuple[Tensor, float]:
    """The (SEGMENTS, 2) float16 ends of the segments, and the weighted squared error."""
    # Up to 4 bits each level is free, and so is a segment of its own here.
    segments, run = (1 << width, 1) if width <= _WIDEST_FREE else (SEGMENTS, 1 << width - 3)
    values, weights, _ = sample
    moments = np.zeros((3, len(values) + 1))  # of the numbers before each
    np.cumsum([weights, weights * values, weights * values**2], axis=1, out=moments[:, 1:])
    ends = _best_cuts(values, moments, segments, run)
    if run > 1:  # each level lies in the middle of its cell
        ends = sample.stretched(ends) if width > _WIDEST_REFINED else ends
        ends += np.diff(ends) / (2 * run) * [1, -1]
    for _ in range(_REFINEMENTS if 0 < width <= _WIDEST_REFINED else 0):
        ends = _refitted(values, moments, ends, run)
    halves = ends.astype(np.float16)
    if width >= _FINER_THAN_FLOAT16:  # outwards, so that no number falls between two segments
        inside = np.stack([halves[:, 0] > ends[:, 0], halves[:, 1] < ends[:, 1]], 1)
        halves = np.where(inside, np.nextafter(halves, np.float16([-np.inf, np.inf])), halves)  # type: ignore[arg-type]
    miss = values - _nearest(values, halves.astype(np.float64), run)
    if width == _WIDEST_FREE:
        halves = halves[:, 0].reshape(SEGMENTS, 2)
    halves = np.pad(halves, ((0, SEGMENTS - len(halves)), (0, 0)), mode="edge")
    return torch.from_numpy(halves), float((weights * miss * miss).sum())


def rounding_noises(ordered: Array) -> Array:
    """About what a table of b bits loses on the first 1, 2, ... numbers, times 4^b.

    The best levels are as dense as the cube root of the numbers' density (Panter and Dite, 1951).
    """
    spreads: Array = np.append(0, np.cumsum(np.cbrt(np.diff(ordered)) ** 2))
    return spreads**3 / _NOISE_DIVISOR


def _best_cuts(values: Array, moments: Array, segments: int, run: int) -> Array:
    """Dynamic programming over some cuts: by weight, by value, into the tails and at the gaps."""
    mass, first, second = moments
    count, shares = len(values), np.linspace(0, 1, _CUTS)
    tail = np.geomspace(1, count, _CUTS // 2).astype(int)
    gaps = np.diff(values)
    widest = np.argpartition(gaps, -_CUTS // 2)[-_CUTS // 2 :] if count > _CUTS else range(count)
    by_value = values.searchsorted(values[0] + shares * (values[-1] - values[0]))
    cuts = mass.searchsorted(shares * mass[-1]), by_value, tail, count - tail, np.add(widest, 1)
    edges = np.unique(np.concatenate([[0, count], *cuts]).clip(0, count))
    a, b = edges[:, None], edges[None, :]
    inside = np.maximum(abs(mass[b] - mass[a]), 1e-300)
    lowest, highest = values[edges.clip(max=count - 1)], values[edges - 1]

    def clipping(start: Any, stop: Any, to: Array) -> Array:
        sums = [moment[stop] - moment[start] for moment in moments]
        return np.asarray(sums[2] - 2 * to * sums[1] + to * to * sums[0]).clip(min=0)

    if run == 1:
        sums = first[b] - first[a]
        cost = second[b] - second[a] - sums * (sums / inside).clip(-1e5, 1e5)
        before, after = np.where(edges == 0, 0, np.inf), np.where(edges == count, 0, np.inf)
    else:  # the outer segments may stop short of the few numbers furthest out
        cost = inside * ((highest - lowest[:, None]) / run) ** 2 / 12
        before, after = clipping(0, edges, lowest), clipping(edges, count, highest)
    cost, best, choices = np.where(a < b, cost, np.inf).T.copy(), before, []
    for _ in range(min(segments, len(edges) - 1)):
        totals = cost + best
        choices.append(totals.argmin(1))
        best = totals[np.arange(len(edges)), choices[-1]]
    chosen = [int((best + after).argmin())]
    for choice in reversed(choices):
        chosen.append(choice[chosen[-1]])
    bounds = edges[chosen[::-1]]
    ends = np.stack([values[bounds[:-1]], values[bounds[1:] - 1]], 1)
    if run == 1:
        means = np.diff(first[bounds]) / np.maximum(np.diff(mass[bounds]), 1e-300)
        ends[:] = means.clip(ends[:, 0], ends[:, 1])[:, None]
    return np.concatenate([ends, np.full((segments - len(ends), 2), ends[-1, 1])])


def _nearest(values: Array, ends: Array, run: int) -> Array:
    """The level that each of the rising numbers gets."""
    counts = np.diff(_bounds(values, (ends[:-1, 1] + ends[1:, 0]) / 2))
    starts, steps = ends[:, 0].repeat(counts), np.diff(ends).repeat(counts) / max(run - 1, 1)
    within = ((values - starts) / np.maximum(steps, 1e-30)).round().clip(0, run - 1)
    return np.asarray(starts + steps * within)


def _bounds(values: Array, middles: Array) -> NDArray[np.intp]:
    """Where the rising numbers pass from one cell to the next, with their start and their end."""
    passed = values.searchsorted(np.maximum.accumulate(middles), "right")
    return np.concatenate([[0], passed, [len(values)]])


def _refitted(values: Array, moments: Array, ends: Array, run: int) -> Array:
    """A step of Lloyd's method: each segment is the best line through the numbers that it got."""
    t = np.arange(run) / max(run - 1, 1)
    levels = (ends[:, :1] + np.diff(ends) * t).flatten()
    bounds = _bounds(values, (levels[:-1] + levels[1:]) / 2)
    masses, sums = np.diff(moments[:2, bounds]).reshape(2, -1, run)
    mass = np.maximum(masses.sum(1), 1e-300)
    centre = sums.sum(1) / mass
    if run == 1:
        return np.where(mass[:, None] > 1e-12 * mass.sum(), centre[:, None], ends)
    middle = masses @ t / mass
    spread = masses @ t**2 / mass - middle**2
    length = (sums @ t / mass - middle * centre) / np.maximum(spread, 1e-9)
    line = np.stack([centre - middle * length, centre + (1 - middle) * length], 1)
    is_sound = (spread > 1e-6) & (length > 0) & (mass > 1e-12 * mass.sum())
    return np.where(is_sound[:, None], line.clip(-6e4, 6e4), ends)

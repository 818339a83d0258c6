"""Fit the levels of one width to a set of numbers. The sets are small, so this runs in NumPy."""

from __future__ import annotations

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


class Sample(NamedTuple):
    """Rising numbers, each with the weight of its squared error."""

    values: Array
    weights: Array

    @classmethod
    def of(cls, values: Tensor, weights: Tensor) -> Sample:
        """All of the largest, since one that is clipped costs dearly, and some of the others."""
        values, weights = values.flatten(), weights.expand_as(values).flatten()
        if (size := len(values)) > _SAMPLE + _EXTREMES:
            extreme = largest(values.abs() * (weights > 0), _EXTREMES)
            drawn = torch.arange(_SAMPLE, device=values.device) * 2654435761 % size
            others, extremes = drawn[~extreme[drawn]], extreme.nonzero()[:, 0]
            values = torch.cat([values[others], values[extremes]])
            weights = torch.cat([weights[others] * (size / _SAMPLE), weights[extremes]])
        x, mass = (side.cpu().numpy().astype(np.float64) for side in (values, weights))
        x, mass = (x[mass > 0], mass[mass > 0]) if mass.any() else (x, mass + 1e-300)
        order = x.argsort()
        return cls(x[order].clip(-6e4, 6e4), mass[order])


def fitted_table(sample: Sample, width: int) -> tuple[Tensor, float]:
    """The (SEGMENTS, 2) float16 ends of the segments, and the weighted squared error."""
    # Up to 4 bits each level is free, and so is a segment of its own here.
    segments, run = (1 << width, 1) if width <= _WIDEST_FREE else (SEGMENTS, 1 << width - 3)
    ends = _best_cuts(sample, segments, run)
    for _ in range(_REFINEMENTS if 0 < width <= _WIDEST_REFINED else 0):
        ends = _refitted(sample, ends, run)
    halves = ends.astype(np.float16)
    if width >= _FINER_THAN_FLOAT16:  # outwards, so that no number falls between two segments
        inside = np.stack([halves[:, 0] > ends[:, 0], halves[:, 1] < ends[:, 1]], 1)
        halves = np.where(inside, np.nextafter(halves, np.float16([-np.inf, np.inf])), halves)  # type: ignore[arg-type]
    ends = halves.astype(np.float64)
    segment, position = _assigned(sample.values, ends, run)
    miss = sample.values - ends[segment, 0] - position * (ends[:, 1] - ends[:, 0])[segment]
    if width == _WIDEST_FREE:
        halves = halves[:, 0].reshape(SEGMENTS, 2)
    halves = np.pad(halves, ((0, SEGMENTS - len(halves)), (0, 0)), mode="edge")
    return torch.from_numpy(halves), float((sample.weights * miss * miss).sum())


def _best_cuts(sample: Sample, segments: int, run: int) -> Array:
    """Dynamic programming over some cuts: by weight, by value, into the tails and at the gaps."""
    values, weights = sample
    mass, first, second = (np.append(0, np.cumsum(weights * values**k)) for k in range(3))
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
        sums = [moment[stop] - moment[start] for moment in (mass, first, second)]
        return np.asarray(sums[2] - 2 * to * sums[1] + to * to * sums[0]).clip(min=0)

    if run == 1:
        sums = first[b] - first[a]
        cost = second[b] - second[a] - sums * (sums / inside).clip(-1e5, 1e5)
        before, after = np.where(edges == 0, 0, np.inf), np.where(edges == count, 0, np.inf)
    else:  # the outer segments may stop short of the few numbers furthest out
        cost = inside * ((highest - lowest[:, None]) / run) ** 2 / 12
        before, after = clipping(0, edges, lowest), clipping(edges, count, highest)
    cost, best, choices = np.where(a < b, cost, np.inf), before, []
    for _ in range(min(segments, len(edges) - 1)):
        totals = best[:, None] + cost
        choices.append(totals.argmin(0))
        best = totals.min(0)
    chosen = [int((best + after).argmin())]
    for choice in reversed(choices):
        chosen.append(choice[chosen[-1]])
    bounds = edges[chosen[::-1]]
    ends = np.stack([values[bounds[:-1]], values[bounds[1:] - 1]], 1)
    if run == 1:
        means = np.diff(first[bounds]) / np.maximum(np.diff(mass[bounds]), 1e-300)
        ends[:] = means.clip(ends[:, 0], ends[:, 1])[:, None]
    else:  # each level lies in the middle of its cell
        ends += np.diff(ends) / (2 * run) * [1, -1]
    return np.concatenate([ends, np.full((segments - len(ends), 2), ends[-1, 1])])


def _assigned(values: Array, ends: Array, run: int) -> tuple[NDArray[np.intp], Array]:
    """Each number's segment, and its nearest level there as a share of the way along it."""
    segment = np.maximum.accumulate((ends[:-1, 1] + ends[1:, 0]) / 2).searchsorted(values)
    if run == 1:
        return segment, np.zeros_like(values)
    lengths = np.maximum(ends[:, 1] - ends[:, 0], 1e-30)
    along = ((values - ends[segment, 0]) / lengths[segment]).clip(0, 1)
    return segment, (along * (run - 1)).round() / (run - 1)


def _refitted(sample: Sample, ends: Array, run: int) -> Array:
    """A step of Lloyd's method: each segment is the best line through the numbers that it got."""
    values, weights = sample
    segment, t = _assigned(values, ends, run)
    mass = np.bincount(segment, weights, len(ends))

    def mean(of: Array) -> Array:
        return np.bincount(segment, weights * of, len(ends)) / np.maximum(mass, 1e-300)

    centre = mean(values)
    if run == 1:
        return np.where(mass[:, None] > 0, centre[:, None], ends)
    middle = mean(t)
    spread = mean(t * t) - middle**2
    length = (mean(t * values) - middle * centre) / np.maximum(spread, 1e-9)
    line = np.stack([centre - middle * length, centre + (1 - middle) * length], 1)
    return np.where(((spread > 1e-6) & (length > 0))[:, None], line.clip(-6e4, 6e4), ends)

"""A start for graph-like matrices: rows and columns as points on a sphere.

Θ = K·(cos ∠(aᵢ, bⱼ) - τ) is positive only between near points. A very sparse X needs τ close to 1,
and so factors far larger than X, which descent from small factors reaches slowly or never.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ... import deadline
from ...kernels import Factors
from ...linalg import gram, squared_norm, thin_product, whitening
from ...models.base import gaussian
from ...target import Shards, SparseRows, Target
from ..lbfgs.rounds import is_large

# Smoothing untangles a graph, but too much of it leaves near points no room to differ. So it ends
# once the squared sine between neighbours is this share of what evenly spread points would need.
_SMOOTHING_STEPS, _NEAR_ENOUGH = 32, 0.6
_LEAST_GAIN = 0.0015  # or once a step narrows it by less than this share
# A large graph with room to spare gives a few dimensions to a much coarser layout, if it has one.
# Distant points then stay far below zero whatever the fit does, so it seldom has to look at them.
# The weight is of the coarse distance between neighbours, against the fine one.
_COARSE_DIMENSIONS, _COARSER, _COARSE_WEIGHT = 6, 4, 2
_LEAST_SIZE = 0.01  # at zero, no direction would be left
_MOST_SAMPLED, _SAMPLED_HITS = 1 << 22, 4000  # entries; and those of them above the threshold


def sphere_start(
    target: Target, rank: int, offset: float | None, symmetric: bool, generator: torch.Generator
) -> Factors:
    """An ``offset`` of None is learned and carries -Kτ; otherwise one rank-one term does."""
    dimension = rank if offset is None else rank - 1
    if target.signed:
        raise ValueError('init="sphere" does not serve the signed model; use "svd" or "random".')
    if dimension < 1 or (symmetric and offset is not None):
        raise ValueError(
            'init="sphere" needs offset="learn", or the general model and a rank of at least 2.'
        )
    deadline.check_jointly()
    entries = target.nonzeros
    b = gaussian((target.shape[1], dimension), entries.values, generator)
    deadline.check()
    graph = _Graph(target, entries if symmetric else target.by_columns)
    b = _laid_out(graph, b)
    a = b if symmetric else normalize(entries.times(b))
    threshold, size = _threshold(a, b, target, generator)
    W, H = a * size**0.5, (b * size**0.5).T
    if offset is None:
        return Factors(W, H, target.rounded(-size * threshold))
    level = -size * threshold - offset
    root = abs(level) ** 0.5
    W = torch.cat([W, W.new_full((len(a), 1), root)], dim=1)
    H = torch.cat([H, H.new_full((1, len(b)), root if level > 0 else -root)])
    return Factors(W, H, offset)


class _Graph:
    def __init__(self, target: Target, transposed: SparseRows) -> None:
        self.target, self._transposed = target, transposed
        self.mass = target.shards.total(float(target.nonzeros.values.sum()))

    def smoothed(self, b: Tensor) -> tuple[Tensor, float]:
        """Each point moved towards its neighbours, and the squared sine of their mean angle."""
        deadline.check_jointly()
        shards, (m, n) = self.target.shards, self.target.whole_shape
        a, _ = _spread(self.target.nonzeros.times(b), shards, m)
        part, pull = _spread(shards.own_sum_with(self._transposed.times(a))[0], shards, n)
        return shards.gather(part, shards.split(n)), 1 - (pull / (self.mass or 1.0)) ** 2


def _laid_out(graph: _Graph, b: Tensor) -> Tensor:
    size, dimension = math.prod(graph.target.whole_shape), b.shape[1]
    # In d dimensions, the share of all points within an angle is about its sine to the power d - 1.
    needed = (graph.target.nnz / size) ** (2 / max(dimension - 1, 1))
    gap = math.inf
    for step in range(_SMOOTHING_STEPS):
        last, (b, gap) = gap, graph.smoothed(b)
        if step and gap <= _NEAR_ENOUGH * needed:
            break
        if gap > (1 - _LEAST_GAIN) * last:
            return b
    else:
        return b
    if not is_large(graph.target) or dimension < 2 * _COARSE_DIMENSIONS:
        return b
    coarse = b[:, :_COARSE_DIMENSIONS]
    for _ in range(_SMOOTHING_STEPS):
        coarse, coarse_gap = graph.smoothed(coarse)
    if not 0 < _COARSER * coarse_gap < gap:
        return b
    coarse *= (_COARSE_WEIGHT * gap / coarse_gap) ** 0.5
    return normalize(torch.cat([coarse, normalize(b[:, _COARSE_DIMENSIONS:])], dim=1))


def _spread(points: Tensor, shards: Shards, count: int) -> tuple[Tensor, float]:
    """Centre, whiten and normalise, so that smoothing does not gather the points in one spot.

    ``points`` are overwritten. Also gives the sum of their lengths.
    """
    deadline.check()
    lengths = points.norm(dim=1, keepdim=True)
    points /= lengths.clamp(min=1e-12)  # or the heavy rows would decide
    total, (length,) = shards.sum_with(points.sum(0), [float(lengths.sum())])
    points -= total / count
    deadline.check()
    white = thin_product(points, whitening(shards.sum(gram(points))))
    return normalize(white, out=white), length


def _threshold(
    a: Tensor, b: Tensor, target: Target, generator: torch.Generator
) -> tuple[float, float]:
    """From sampled rows: the τ that makes Θ as sparse as X, and the K that then fits X best.

    But Θ is no larger than X on its nonzeros, or the stuck ones would rule the first steps.
    """
    shards, m = target.shards, target.whole_shape[0]
    wanted = min(_MOST_SAMPLED, _SAMPLED_HITS * m * len(b) // max(target.nnz, 1))
    sample = torch.randperm(m, generator=generator, device="cpu")[: 1 + wanted // len(b)]
    mine = shards.own(target.heights)
    rows = (sample[(mine.start <= sample) & (sample < mine.stop)] - mine.start).to(a.device)
    sampled = shards.gather(a[rows], shards.counts(len(rows)))
    cosines = (sampled @ b.T).flatten()
    count = min(len(cosines), 1 + target.nnz * len(sample) // m)
    nearest = cosines.topk(count, sorted=False).values
    # K is about 1 / (1 - τ), and rounding grows with it.
    closest = torch.finfo(a.dtype).eps ** 0.5
    threshold = min(float(nearest.min()), 1 - closest)
    entries = target.nonzeros.take_rows(rows)
    at_nonzeros = (a[rows][entries.rows()] * b[entries.columns]).sum(1).sub_(threshold)
    overlap = shards.total(float(at_nonzeros.relu().dot(entries.values)))
    excess = nearest.sub_(threshold).clamp_(min=closest)
    squares = shards.totals(squared_norm(entries.values), squared_norm(at_nonzeros))
    largest = (squares[0] / squares[1]) ** 0.5 if squares[1] else 1.0
    return threshold, min(max(overlap / squared_norm(excess), _LEAST_SIZE * largest), largest)

"""A start for graph-like matrices: rows and columns as points on a sphere.

Θ = K·(cos ∠(aᵢ, bⱼ) - τ) is positive only between near points. A very sparse X needs τ close to 1,
and so factors far larger than X, which descent from small factors reaches slowly or never.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...kernels import Factors
from ...linalg import sharded_qr
from ...models.base import gaussian
from ...target import ONE_PROCESS, Shards, Target

_SMOOTHING_STEPS = 2
_SAMPLED_ENTRIES = 1 << 22
_GRAPH_DENSITY, _GRAPH_SPREAD = 0.02, 0.5


def is_graph_like(target: Target) -> bool:
    """Whether X is very sparse, with rows of like norm and columns of like norm."""
    (m, n), entries, shards = target.whole_shape, target.nonzeros, target.shards
    if shards.any(target.mask is not None) or not 0 < target.nnz <= _GRAPH_DENSITY * m * n:
        return False
    squares = entries.values.square()
    by_row = squares.new_zeros(target.shape[0]).index_add_(0, entries.rows(), squares)
    by_column = shards.sum(squares.new_zeros(n).index_add_(0, entries.columns, squares))
    sums = shards.total(float(by_row.sqrt().sum())), float(by_column.sqrt().sum())
    # The norms' variance is their mean square less their squared mean.
    return all(
        target.scaled_norm**2 / length <= (1 + _GRAPH_SPREAD**2) * (total / length) ** 2
        for total, length in zip(sums, (m, n), strict=True)
    )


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
    entries = target.nonzeros
    b = gaussian((target.shape[1], dimension), entries.values, generator)
    transposed = entries if symmetric else entries.transposed()
    for _ in range(_SMOOTHING_STEPS):  # moves each point towards its neighbours
        a = _spread(entries.times(b), target.shards, target.whole_shape[0])
        b = _spread(target.shards.sum(transposed.times(a)), ONE_PROCESS, len(b))
    a = b if symmetric else normalize(entries.times(b))
    threshold, excess = _threshold(a, b, target, generator)
    size = target.shards.total(float(entries.values.sum())) / max(target.nnz, 1) / excess
    W, H = a * size**0.5, (b * size**0.5).T
    if offset is None:
        return Factors(W, H, -size * threshold)
    level = -size * threshold - offset
    root = abs(level) ** 0.5
    W = torch.cat([W, W.new_full((len(a), 1), root)], dim=1)
    return Factors(W, torch.cat([H, H.new_full((1, len(b)), root if level > 0 else -root)]), offset)


def _spread(points: Tensor, shards: Shards, count: int) -> Tensor:
    """Centre, whiten and normalise, so that smoothing does not gather the points in one spot."""
    centred = points - shards.sum(points.sum(0)) / count
    return normalize(sharded_qr(centred, shards)[0]).contiguous()


def _threshold(
    a: Tensor, b: Tensor, target: Target, generator: torch.Generator
) -> tuple[float, float]:
    """The τ that makes Θ as sparse as X, and the mean of cos - τ above it, from sampled rows."""
    shards, m = target.shards, target.whole_shape[0]
    sample = torch.randperm(m, generator=generator, device="cpu")[: 1 + _SAMPLED_ENTRIES // len(b)]
    own = shards.own(target.heights)
    rows = (sample[(own.start <= sample) & (sample < own.stop)] - own.start).to(a.device)
    sampled = shards.gather(a[rows], shards.counts(len(rows)))
    cosines = (sampled @ b.T).flatten()
    count = min(len(cosines), 1 + target.nnz * len(sample) // m)
    nearest = cosines.topk(count, sorted=False).values
    # K is about 1 / (1 - τ), and rounding grows with it.
    closest = torch.finfo(a.dtype).eps ** 0.5
    threshold = min(float(nearest.min()), 1 - closest)
    return threshold, max(float(nearest.mean()) - threshold, closest)

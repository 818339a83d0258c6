"""The self-tuning neighbour graph of Zelnik-Manor and Perona."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import checks
from ..linalg import capable_device, exact_arithmetic
from ..target.points import Points, Rows, gram_blocks

_WIDTH_FROM = 7  # the neighbour whose distance is a point's σ


def similarity_graph(points: Points, *, neighbours: int | None = None) -> Tensor:
    """A sparse, symmetric (n, n) graph of the (n, d) ``points``, built in blocks.

    Each point is joined to its nearest ``neighbours`` (by default ⌊log₂n⌋ + 1) with weight
    exp(-d²/(σᵢσⱼ)), where σ is the distance to the seventh. The result is D^-½ A D^-½.

    Args:
        points: (n, d), dense or sparse, one point in each row.
        neighbours: How many of its nearest points each is joined to.
    """
    rows = Rows.read(points, "points")
    n = rows.shape[0]
    if n < 2:
        raise ValueError("A graph needs at least 2 points, one in each row.")
    count = min(n.bit_length(), n - 1) if neighbours is None else neighbours
    count = checks.whole_number(count, "neighbours", 1, n - 1)
    with exact_arithmetic(rows.device):
        squares, nearest = _nearest(rows, min(max(count, _WIDTH_FROM), n - 1))
        sigma = squares[:, :_WIDTH_FROM][:, -1].sqrt()
        # A point among many copies of itself would have no width.
        sigma = sigma.where(sigma > 0, sigma[sigma > 0].min() if sigma.any() else 1.0)
        squares, nearest = squares[:, :count], nearest[:, :count]
        weights = (-squares / (sigma[:, None] * sigma[nearest])).clamp(min=-60).exp().flatten()
        i, j = torch.arange(n, device=rows.device).repeat_interleave(count), nearest.flatten()
        indices, slot = torch.cat([i * n + j, j * n + i]).unique(return_inverse=True)
        values = weights.new_zeros(len(indices)).scatter_reduce_(0, slot, weights.repeat(2), "amax")
        i, j = indices // n, indices % n
        roots = values.new_zeros(n).index_add_(0, i, values).sqrt()
        return sparse_matrix(i, j, values / (roots[i] * roots[j]), n)


def sparse_matrix(i: Tensor, j: Tensor, values: Tensor, n: int) -> Tensor:
    indices = torch.stack([i, j])
    return torch.sparse_coo_tensor(
        indices, values, (n, n), device=values.device, check_invariants=False
    ).coalesce()


def _nearest(rows: Rows, count: int) -> tuple[Tensor, Tensor]:
    """Each point's squared distances to its nearest others, rising, and which those are."""
    # In float64, since distances come from differences of large products.
    dtype, device = rows.entries.values.dtype, rows.device
    entries = rows.entries.to(capable_device(device))
    rows = Rows(entries._replace(values=entries.values.double()), rows.scale)
    lengths, found = rows.norms().square(), []
    for own, gram in gram_blocks(rows):
        squares = gram.mul_(-2).add_(lengths).add_(lengths[own, None]).clamp_(min=0)
        squares[:, own].fill_diagonal_(torch.inf)
        found.append(squares.topk(count, largest=False))
    squares, nearest = (torch.cat(side) for side in zip(*found, strict=True))
    return squares.to(dtype).to(device), nearest.to(device)

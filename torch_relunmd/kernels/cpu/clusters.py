"""Rule out whole clusters of columns, so that a search need not visit all mn entries.

Take any point g, and let R be the distance from g to the furthest direction b of a cluster. For a
row's direction a, of at most unit length, a·b ≤ a·g + R. So one product with g, the cluster's
*sentinel*, can show that all its entries in that row are below zero.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ... import deadline
from ..interface import Factors

# The kernel searches this many rows and columns at a time, so it skips such a block or none of it.
BAND, CLUSTER = 6, 64
# How far g lies inside the sphere. At a depth λ, a cluster of radius ρ is ruled out for rows from
# a distance of about ρ/√(λ(1 - λ)) on; a margin for moves favours a little less than a half.
_DEPTH = 0.4
# Ordering looks at so many leading components, and at so many points to choose each cut.
_COMPONENTS, _WITNESSES = 8, 32
_SAMPLED_BANDS = 64
# With more of the entries left than this, ordering and the sentinels cost what they save.
_MOST_LEFT = 0.5


class Clusters(NamedTuple):
    """Orders that put near directions side by side, and a bound on each cluster of columns."""

    row_order: Tensor
    column_order: Tensor
    bounds: Factors  # of the ordered rows and the sentinels; negative where a whole cluster is
    share: float  # of the entries, that the bounds leave to search


def clustered(cosines: Factors, upper: bool) -> Clusters | None:
    """For factors that are directions. None where the bounds would rule out little."""
    rows, columns = cosines.W.float(), cosines.H.T.float()
    most = _MOST_LEFT / (1 + upper)  # an order loses the diagonal, which halved the search
    column_order = _near_together(columns, CLUSTER)
    sentinels = _sentinels(columns, column_order, rows.mean(0) - columns.mean(0))

    def share_left(bands: Tensor) -> float:
        sample = pad(rows[bands[:: max(1, len(bands) // _SAMPLED_BANDS)]], (0, 1), value=1)
        safe = (sample @ sentinels.T + cosines.offset <= 0).all(1)
        return 1 - int(safe.sum()) / safe.numel()

    if share_left(torch.arange(len(rows), device="cpu")[:, None]) > most:
        return None
    row_order = _near_together(rows, 2 * BAND)
    share = share_left(_filled(row_order, BAND).view(-1, BAND))
    if share > most:
        return None
    bounds = Factors(pad(rows[row_order], (0, 1), value=1), sentinels.T, cosines.offset)
    return Clusters(row_order, column_order, bounds, share)


def _sentinels(columns: Tensor, order: Tensor, towards_rows: Tensor) -> Tensor:
    """g, with R as a last component."""
    members = columns[_filled(order, CLUSTER)].view(-1, CLUSTER, columns.shape[1])
    centres = members.mean(1)
    # Rows and columns differ by a constant, which is what keeps most of Θ below zero. So the rows
    # that come nearest to a cluster lie at its centre plus that constant.
    points = centres - _DEPTH * normalize(centres + towards_rows)
    radii = members.sub_(points[:, None]).norm(dim=2).amax(1, keepdim=True)
    rounding = 8 * (columns.shape[1] + 1) * torch.finfo(points.dtype).eps
    return torch.cat([points, radii + rounding], dim=1)


def _near_together(points: Tensor, leaf: int) -> Tensor:
    """An order in which each run of ``leaf`` points is a leaf of a tree of halving cuts."""
    sample = points[:: max(1, len(points) // 4096)].nan_to_num()
    axes = torch.linalg.eigh(torch.atleast_2d(sample.T.cov(correction=0))).eigenvectors
    points = (points @ axes[:, -_COMPONENTS:]).nan_to_num_()
    count, size = len(points), leaf << ((len(points) - 1) // leaf).bit_length()
    order = torch.arange(count, device="cpu")
    while size > leaf:
        deadline.check()
        whole = count // size * size
        for first, end, length in (0, whole, size), (whole, count, count - whole):
            if first < end:
                runs = order[first:end].view(-1, length)
                runs.copy_(runs.gather(1, _along_widest_axis(points[runs])))
        size //= 2
    return order


def _along_widest_axis(runs: Tensor) -> Tensor:
    """The order of each run's points along its first principal axis, roughly."""
    witnesses = runs[:, :: max(1, runs.shape[1] // _WITNESSES)]
    witnesses = witnesses - witnesses.mean(1, keepdim=True)
    spread = witnesses.mT @ witnesses
    axis = spread.sum(2, keepdim=True)
    for _ in range(4):
        axis = spread @ normalize(axis, dim=1, eps=1e-30)
    return (runs @ axis).squeeze(2).argsort(dim=1, stable=True)


def _filled(order: Tensor, unit: int) -> Tensor:
    """With its last index repeated, up to a multiple of ``unit``."""
    return pad(order, (0, -len(order) % unit), value=int(order[-1]))

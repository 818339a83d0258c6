"""Rows of W for new data, with H fixed.

Each row is a small problem of its own, with local minima: it may give up on some positive entries
to keep others. A fit moves H until its rows sit in narrow valleys that descent from zero misses. So
the model's own rows of W compete, as starts, with what that descent finds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..kernels import Factors, Objective, row_blocks
from ..kernels.interface import Entries
from ..linalg import exact_arithmetic
from ..models import FactorModel
from ..native import sharing_cores
from ..target import Target
from .row_descent import RowDescent
from .stopping import Limits

# A share of the latent loss, the leak, pulls up stuck entries until the true loss can take over.
# Each pair is a leak and its tolerance. A penalty smooths the way; without one it takes more stops.
_PENALISED_STOPS = ((0.3, 0.1),)
_STOPS = (0.3, 0.003), (0.03, 0.001), (0.003, 0.001)
_MOST_STEPS = 500
# The multiplications that the model's own rows may take: a second or so. A penalty leaves few
# narrow valleys, so with one they are tried only where that takes no time to speak of.
_WORK, _PENALISED_WORK = 1 << 32, 1 << 24
_PASSES = 100  # about what a descent takes
_BLOCK_ENTRIES = 1 << 20


def encode(model: FactorModel, target: Target, l2: float, limits: Limits) -> Tensor:
    with sharing_cores(), exact_arithmetic(target.device):
        theta, l2 = model._scaled(target), l2 / target.scale
        objective = model._objective.scaled_for(target)
        descent = RowDescent(Entries(target.nonzeros, target.mask, objective), theta, l2, limits)
        steps = _MOST_STEPS if limits.max_iter is None else limits.max_iter
        stops = _PENALISED_STOPS if l2 else _STOPS

        def way_from(start: Tensor, stops: Sequence[tuple[float, float]]) -> list[Tensor]:
            """The codes at its end and, since they may be better, those on the way."""
            way, each = [start], steps // (len(stops) + 2)
            for leak, tol in stops:
                way.insert(0, descent(way[0], leak, tol, each))
            return [descent(way[0], 0.0, limits.tol, steps - each * len(stops)), *way]

        way, search = way_from(descent.first, stops), _Search(theta, target, objective, l2)
        starts = search.starts()
        found = (
            search.best_of(way + way_from(search.best_of(starts), stops[1:])) if starts else way[0]
        )
        return found * math.sqrt(target.scale)


class _Search:
    """Finds, for each new row, the row of the model's W that gives it best. In scaled units."""

    def __init__(self, theta: Factors, target: Target, objective: Objective, l2: float) -> None:
        self._target, self._objective, self._l2 = target, objective, l2
        self._W, self._H, self._offset = theta.W, theta.H, theta.W.new_tensor(theta.offset)

    def starts(self) -> list[Tensor]:
        """Codes that may beat a descent from zero; none where they would cost too much."""
        target, W, (rank, n) = self._target, self._W, self._H.shape
        if self._l2 and len(W) * n * rank > _PENALISED_WORK:
            return []
        if target.shape[0] * n * rank > max(_WORK, _PASSES * target.known_entries * rank):
            return []  # so few entries are known that whole rows are too dear
        stride = -(-len(W) // max(1, _WORK // (n * rank)))
        may_be_its_own = stride > 1 and len(W) == target.shape[0]
        return [self._nearest(W[::stride]), *[W] * may_be_its_own]

    def best_of(self, candidates: list[Tensor]) -> Tensor:
        if len(candidates) == 1:
            return candidates[0]
        losses = self._losses(torch.stack(candidates)).nan_to_num_(torch.inf)
        each = torch.arange(losses.shape[1], device=losses.device)
        return torch.stack(candidates)[losses.argmin(0), each]

    def _nearest(self, W: Tensor) -> Tensor:
        """By ‖y‖² - 2x·y over the known entries, for each row y that W gives."""
        (count, n), nonzeros, mask = self._target.shape, self._target.nonzeros, self._target.mask
        lowest, nearest = W.new_full((count,), torch.inf), W.new_zeros(count, W.shape[1])
        for rows in _row_ranges(len(W), max(count, n)):
            given = self._rows(W[rows]).T
            squares = given.square()
            sizes = squares.sum(0)
            if mask is not None:
                in_mask = mask.entries._replace(values=mask.entries.values.to(W)).times(squares)
                sizes = in_mask if mask.lists_known else sizes - in_mask
            scores = sizes - 2 * nonzeros.times(given) + self._l2 * W[rows].square().sum(1)
            score, index = scores.min(1)
            nearest = W[rows][index].where((score < lowest)[:, None], nearest)
            lowest = score.where(score < lowest, lowest)
        return nearest

    def _losses(self, candidates: Tensor) -> Tensor:
        target, losses = self._target, self._l2 * candidates.square().sum(2)
        (_, loss, zero_weight), nonzeros = self._objective, target.nonzeros
        for rows, x in row_blocks(nonzeros, target.mask):
            weights = torch.full_like(x, zero_weight).masked_fill_(x.isnan(), 0)
            own, x = nonzeros.row_range(rows), x.nan_to_num_()
            weights.view(-1)[own.flat_index()] = 1.0 if own.weights is None else own.weights
            for codes, total in zip(candidates, losses, strict=True):
                total[rows] += (loss._with_slope(self._rows(codes[rows]), x)[0] * weights).sum(1)
        return losses

    def _rows(self, codes: Tensor) -> Tensor:
        return self._objective.link(codes @ self._H, self._offset)


def _row_ranges(count: int, width: int) -> Iterator[slice]:
    height = max(1, _BLOCK_ENTRIES // width)
    return (slice(top, min(top + height, count)) for top in range(0, count, height))

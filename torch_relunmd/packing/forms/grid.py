"""A remainder at every entry, in few bits, after thin factors and a few outliers are taken out.

With neither, and with a step and an origin for each group, it is plain group quantisation.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...linalg import inverse_gram, subspace_iteration
from ...models.base import gaussian, seeded_generator
from ...models.storage.indices import support_bytes
from ...models.storage.parts import Parts
from ...models.storage.values import Coded
from ...optim.updates.latent import Dense
from ..candidates import Candidate
from ..metric import Metric
from ..rounding import matrices
from ..rounding.scalings import Scaling, planned
from ..rounding.tables import TABLE_BYTES
from ..top_k import largest
from .sparse import rounded_values, with_entries

_PER_BIT = math.log(4)  # the share of the loss that one more bit in every entry saves
_FACTOR_WIDTH, _MOST_RANK_SHARE = 4, 1 / 8
_FACTOR_NOISE = 116.0  # two factors at 2.9 / 4^bits each, over a twentieth
_GAIN_IN_PRACTICE = 0.8  # of what unrounded factors would save
_OUTLIER_BITS, _OUTLIER_SIZE, _MOST_OUTLIERS, _LEAST_OUTLIERS = 20, 4.5, 0.01, 64
_OUTLIER_EXTRA_WIDTH = 3


def estimated_losses(metric: Metric, sizes: list[int], dtype: torch.dtype) -> list[float]:
    """From Gaussian rows, each of the width that suits it."""
    (m, n), losses = metric.matrix.shape, metric.rounding_losses(metric.matrix)
    losses = losses[:: max(1, m // 1024) | 1]
    widths = np.arange(losses.shape[1])
    prices = max(losses.max(), 1e-200) * np.geomspace(2, 1e-14, 120)
    chosen = np.stack([(losses + price * widths).argmin(1) for price in prices])
    totals = np.take_along_axis(losses, chosen.T, 1).mean(0) * m
    spent = chosen.mean(1) * m * n / 8 + min(Scaling(rows=True).overhead((m, n), dtype), m * n / 16)
    return np.exp(np.interp(sizes, spent, np.log(totals + 1e-300))).tolist()  # type: ignore[no-any-return]


def plainly_rounded(A: Tensor, nbytes: int, dtype: torch.dtype) -> Parts | None:
    """The best plain group quantisation, to nearest; None if not even one bit fits."""
    rows = A.new_ones(len(A), 1)
    scalings = matrices.plain_scalings(A.shape[1])
    for _, scaling in matrices.ranked(A, scalings, nbytes, dtype, rows):
        if found := planned(A, scaling, nbytes, dtype, np.empty(0), rows):
            return Parts(found[0].shape, "rounded", grid=found[0].rounding(A))
    return None


def on_a_grid(metric: Metric, nbytes: int, dtype: torch.dtype) -> list[Candidate]:
    A = metric.matrix
    parts = _thin_factors(metric, nbytes, dtype)
    found = _with_grid(parts, A - parts.dense(A), metric, nbytes, dtype)
    return [] if found is None else [found]


def _thin_factors(metric: Metric, nbytes: int, dtype: torch.dtype) -> Parts:
    """The terms that save the grid more bits than they take. It mends their rounding errors."""
    A, (m, n) = metric.matrix, metric.matrix.shape
    none, term_bytes = Parts((m, n), "rounded"), (m + n) * _FACTOR_WIDTH / 8
    most = int(min(_MOST_RANK_SHARE * min(m, n), nbytes / 3 / term_bytes))
    if most < 1:
        return none
    # Each row has its own width, so only the share of a row that is explained counts.
    columns = (metric.weights / metric.rows[:, None])[0].sqrt().expand(n)
    rows = (A * columns).norm(dim=1, keepdim=True).clamp(min=1e-30)
    B = A * columns / rows
    guess = gaussian((min(most + 8, m, n), n), A, seeded_generator(0))
    U, values, Vh = subspace_iteration(Dense(B), guess, 2)
    left = (1 - (U * values)[:, :most].square().cumsum(1)).clamp(min=1e-6)  # of each row
    # The factors' own rounding errors must stay well below what the grid is left with.
    widths = (_FACTOR_NOISE * (1 / left - 1).mean(0)).log2().div(2).clamp(_FACTOR_WIDTH, 14)
    spent = (m + n) * widths * torch.arange(1, most + 1, device=A.device) + 32 * TABLE_BYTES
    gains = -left.log().mean(0) * _GAIN_IN_PRACTICE - _PER_BIT * spent / (m * n)
    gains = gains.masked_fill(spent > 8 * nbytes / 2, 0)
    if not gains.max() > 0:
        return none
    rank = int(gains.argmax()) + 1
    width = float(widths[rank - 1])

    def rounded(F: Tensor, weights: Tensor) -> Coded | Tensor | None:
        own = int(F.numel() * width / 8) + rank * (dtype.itemsize + 1) + 2 * TABLE_BYTES
        return matrices.rounded_factor(F, own, dtype, weights)

    roots = (values[:rank, None] * rows.median() / columns.median()).sqrt()
    H = rounded(roots * Vh[:rank] / columns * columns.median(), (roots * columns).square())
    if H is None:
        return none
    basis = matrices.as_floats(H, A.dtype) * columns
    gram = basis @ basis.T
    Wt = inverse_gram(gram, 1e-5 * float(gram.diagonal().mean())) @ basis @ (A * columns).T
    rests = rows.T.clamp(min=1e-3 * rows.max()).square() * left[:, rank - 1]
    W = rounded(Wt, gram.diagonal()[:, None] / rests)
    return none if W is None else Parts((m, n), "low rank", matrices.as_left_factor(W), H)


def _with_grid(
    parts: Parts, M: Tensor, metric: Metric, nbytes: int, dtype: torch.dtype
) -> Candidate | None:
    """Two sweeps: the first shows the outliers, and how passing errors on spreads the entries."""
    room, weights = nbytes - parts.nbytes, metric.weights
    outlying = _far_out(M)
    scalings = matrices.grid_scalings(room)
    ranking = matrices.ranked(M * ~outlying, scalings, room, dtype, weights)
    if not ranking:
        return None
    scaling, wanted = ranking[0][1], M
    width = math.ceil(8 * room / M.numel()) + _OUTLIER_EXTRA_WIDTH
    for sweep in range(2):
        indices = outlying.flatten().nonzero()[:, 0]
        if len(indices) < _LEAST_OUTLIERS:
            indices, outlying = indices[:0], torch.zeros_like(outlying)
        for_values = len(indices) and len(indices) * width // 8 + TABLE_BYTES + dtype.itemsize + 1
        own = room - for_values - support_bytes(indices, M.numel())
        losses = metric.rounding_losses(M * ~outlying)
        if (found := planned(wanted, scaling, own, dtype, losses, weights * ~outlying)) is None:
            return None
        grid, passes_on = found[0], sweep > 0 or metric.spreads(8 * room / M.numel())
        swept = metric.swept(M, grid, outlying, passes_on)
        wanted, errors = swept.wanted, swept.wanted - swept.given
        if not sweep:
            outlying = _worth_keeping(errors.square() * weights, outlying)
    parts = parts._replace(grid=grid.holding(swept.codes))
    if len(indices):
        room = nbytes - parts.nbytes - support_bytes(indices, M.numel())
        values = rounded_values(errors.flatten()[indices], room, dtype)
        assert values is not None
        parts = with_entries(parts, indices, values)
    return Candidate(parts, metric.loss(metric.matrix - parts.dense(M)))


def _far_out(M: Tensor) -> Tensor:
    """Entries that are large beside both their row and their column."""
    squares = M.square()
    squares /= squares.mean(1, keepdim=True).clamp(min=1e-30)
    squares /= squares.mean(0).clamp(min=1e-30)
    return _at_most(squares, _OUTLIER_SIZE**2)


def _worth_keeping(losses: Tensor, before: Tensor) -> Tensor:
    """Entries whose error costs more than an outlier's bits would save in the grid."""
    return _at_most(losses, _PER_BIT * _OUTLIER_BITS * float((losses * ~before).mean()))


def _at_most(sizes: Tensor, threshold: float) -> Tensor:
    above, most = sizes > threshold, int(_MOST_OUTLIERS * sizes.numel())
    return above if above.count_nonzero() <= most else largest(sizes.flatten(), most).view_as(sizes)

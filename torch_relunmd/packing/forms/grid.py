"""A remainder at every entry, in few bits, after thin factors and a few outliers are taken out.

With neither, and with a step and an origin for each group, it is plain group quantisation.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...models.storage.indices import support_bytes
from ...models.storage.parts import Parts
from ..candidates import Candidate
from ..job import Job
from ..metric import Metric
from ..rounding.factors import rounded_product
from ..rounding.feedback import Columns
from ..rounding.remainders import rounded_values, with_entries
from ..rounding.scalings import Scaling, planned, ranked
from ..rounding.tables import FEW_BYTES, TABLE_BYTES, Array
from ..rounding.widths import DISTORTION, distortion
from ..source import rough_svd
from ..top_k import largest

# Bits for each entry: below the first there is no grid, and from the second it is hard to beat.
_LEAST_BITS, AMPLE_BITS = 0.4, 1.8
# Errors that are passed on widen the later entries by this share of their variance. Below the
# first that does not matter, and the second is as far as an estimate follows it.
_LEAST_LOOP_GAIN, _MOST_LOOP_GAIN = 0.1, 0.9
_PER_BIT = math.log(4)  # the share of the loss that one more bit in every entry saves
_FACTOR_WIDTH, _MOST_RANK_SHARE = 4, 1 / 8
_FACTOR_NOISE = 116.0  # two factors at 2.9 / 4^bits each, over a twentieth
_GAIN_IN_PRACTICE = 0.8  # of what unrounded factors would save
_OUTLIER_BITS, _OUTLIER_SIZE, _MOST_OUTLIERS, _LEAST_OUTLIERS = 20, 4.5, 0.01, 64
_OUTLIER_EXTRA_WIDTH = 3
_PLAIN_GROUPS = 32, 64, 128, 256


def estimate_plain(job: Job, sizes: list[int]) -> Array:
    """Only a fit can tell, since a matrix that was rounded in this way before loses nothing."""
    return np.where(_has_room(job, sizes), np.nan, np.inf)


def fit_plain(job: Job) -> Candidate | None:
    parts = plainly_rounded(job.metric.matrix, job.nbytes, job.precision.dtype)
    return parts and job.metric.scored(parts)


def plainly_rounded(A: Tensor, nbytes: int, dtype: torch.dtype) -> Parts | None:
    """To nearest, with the best size of group; None if not even one bit fits."""
    n, weights = A.shape[1], A.new_ones(len(A), 1)
    scalings = map(Scaling.plain, {min(group, n) for group in (*_PLAIN_GROUPS, n)})
    for scaling in ranked(A, scalings, nbytes, dtype, weights):
        if coding := planned(A, scaling, nbytes, dtype, np.empty(0), weights):
            return Parts(coding.coded.shape, "rounded", grid=coding.coded.rounding(A))
    return None


def estimate(job: Job, sizes: list[int]) -> Array:
    """From Gaussian rows, each of the width that suits it."""
    if not any(fits := _has_room(job, sizes)):
        return np.full(len(sizes), np.inf)
    (m, n), losses = job.metric.shape, _row_losses(job.metric, job.metric.matrix)
    losses = losses[:: max(1, m // 1024) | 1]
    widths = np.arange(losses.shape[1])
    prices = max(losses.max(), 1e-200) * np.geomspace(2, 1e-14, 120)
    chosen = np.stack([(losses + price * widths).argmin(1) for price in prices])
    totals = np.take_along_axis(losses, chosen.T, 1).mean(0) * m
    overhead = min(Scaling(rows=True).overhead((m, n), job.precision.dtype), m * n / 16)
    spent = chosen.mean(1) * m * n / 8 + overhead
    return np.where(fits, np.exp(np.interp(sizes, spent, np.log(totals + 1e-300))), np.inf)


def fit(job: Job) -> Candidate | None:
    """Two roundings: the first shows the outliers, and how passing errors on spreads the rest."""
    metric, nbytes, dtype = job.metric, job.nbytes, job.precision.dtype
    parts = _thin_factors(metric, nbytes, dtype) or Parts(metric.shape, "rounded")
    M = metric.matrix - parts.dense(metric.matrix)
    room, weights = nbytes - parts.nbytes, metric.rows[:, None] * metric.columns.weights
    outlying, bits = _far_out(M), 8 * room / M.numel()
    if not (scalings := ranked(M * ~outlying, _scalings(room), room, dtype, weights)):
        return None
    wanted, width = M, math.ceil(bits) + _OUTLIER_EXTRA_WIDTH
    for is_last in False, True:
        indices = outlying.flatten().nonzero()[:, 0]
        if len(indices) < _LEAST_OUTLIERS:
            indices, outlying = indices[:0], torch.zeros_like(outlying)
        for_values = len(indices) and len(indices) * width // 8 + TABLE_BYTES + dtype.itemsize + 1
        for_indices, losses = support_bytes(indices, M.numel()), _row_losses(metric, M * ~outlying)
        for_grid = room - for_values - for_indices
        coding = planned(wanted, scalings[0], for_grid, dtype, losses, weights * ~outlying)
        if coding is None:
            return None
        passes_on = is_last or distortion(bits) * metric.columns.gain > _LEAST_LOOP_GAIN
        columns, grid = metric.columns if passes_on else Columns(weights), coding.coded
        del wanted  # each of these is as large as the matrix
        codes, wanted, given = columns.rounded(M, grid, outlying)
        if not is_last:
            outlying = _worth_keeping(given.sub_(wanted).square_().mul_(weights), outlying)
            del codes, given
    parts = parts._replace(grid=grid.holding(codes))
    if len(indices):
        errors = wanted.flatten()[indices] - given.flatten()[indices]
        values = rounded_values(errors, nbytes - parts.nbytes - for_indices, dtype)
        parts = with_entries(parts, indices, values)
    return metric.scored(parts)


def _has_room(job: Job, sizes: list[int]) -> list[bool]:
    is_possible = job.precision.rounds and job.metric.source.dense is not None
    return [is_possible and 8 * size >= _LEAST_BITS * job.entries for size in sizes]


def _row_losses(metric: Metric, M: Tensor) -> Array:
    """(rows, widths), for a part ``M`` of the matrix. Errors passed on must be rounded too."""
    shares = DISTORTION / (1 - np.minimum(DISTORTION * metric.columns.gain, _MOST_LOOP_GAIN))
    losses = np.outer((M.square() @ metric.columns.weights * metric.rows).cpu().numpy(), shares)
    if metric.columns.gain:  # a row without bits passes nothing on
        losses[:, 0] = metric.row_energies.cpu().numpy()
    return losses


def _scalings(nbytes: int) -> list[Scaling]:
    full = Scaling(rows=True, widths=True)
    fitted = [full, full._replace(columns=True), full._replace(columns=True, group=64)]
    fitted += [Scaling(), Scaling(widths=True)]
    return fitted + [scaling._replace(table=False) for scaling in fitted if nbytes < 4 * FEW_BYTES]


def _thin_factors(metric: Metric, nbytes: int, dtype: torch.dtype) -> Parts | None:
    """The terms that save the grid more bits than they take. It mends their rounding errors."""
    A, (m, n) = metric.matrix, metric.shape
    most = int(min(_MOST_RANK_SHARE * min(m, n), 8 * nbytes / 3 / ((m + n) * _FACTOR_WIDTH)))
    if most < 1:
        return None
    # Each row has its own width, so only the share of a row that is explained counts.
    columns = metric.columns.weights.sqrt()
    rows = (A * columns).norm(dim=1, keepdim=True).clamp(min=1e-30)
    U, values, Vh = rough_svd(A * columns / rows, most + 8)
    # Running sums as a product, since CUDA has no deterministic cumsum of floats.
    explained = (U * values)[:, :most].square() @ A.new_ones(most, most).triu()
    left = (1 - explained).clamp(min=1e-6)  # of each row
    # The factors' own rounding errors must stay well below what the grid is left with.
    widths = (_FACTOR_NOISE * (1 / left - 1).mean(0)).log2().div(2).clamp(_FACTOR_WIDTH, 14)
    spent = (m + n) * widths * torch.arange(1, most + 1, device=A.device) + 32 * TABLE_BYTES
    gains = -left.log().mean(0) * _GAIN_IN_PRACTICE - _PER_BIT * spent / (m * n)
    gains = gains.masked_fill(spent > 8 * nbytes / 2, 0)
    if not gains.max() > 0:
        return None
    rank = int(gains.argmax()) + 1
    described = 2 * (rank * (dtype.itemsize + 1) + 2 * TABLE_BYTES)
    room = int(rank * (m + n) * float(widths[rank - 1]) / 8) + described
    W, H = A @ (Vh[:rank] * columns).T, Vh[:rank] / columns
    weights = (rows[:, 0] / rows.max()).clamp(min=1e-3) ** -2
    return rounded_product(W, H, room, dtype, weights, Columns(metric.columns.weights))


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

"""The ways to scale a matrix before it is rounded, each with the widths and levels that suit it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...models.storage.values import ALL, Coded
from .tables import TABLE_BYTES, Array, Sample, fitted_table
from .widths import best_widths, common_width, row_losses

_LEAST_SCALE = 2.0**-10  # of a column's or a group's, beside the usual one
_TRIAL_ENTRIES, _LEAST_TRIAL_ROWS = 1 << 16, 96


class Scaling(NamedTuple):
    """What is stored beside the codes."""

    rows: bool = False  # a scale for each row, not one for all
    widths: bool = False  # a width for each row
    table: bool = True  # fitted levels, not even ones
    columns: bool = False
    group: int = 0  # a scale for each so many entries of a row
    origins: bool = False  # with an origin each: plain group quantisation

    @classmethod
    def plain(cls, group: int) -> Scaling:
        return cls(table=False, group=group, origins=True)

    def overhead(self, shape: tuple[int, int], dtype: torch.dtype) -> int:
        """The bytes of all but codes and tables."""
        m, n = shape
        scales = m if self.rows else not self.origins
        groups = m * -(-n // self.group) * (1 + self.origins) if self.group else 0
        return scales * dtype.itemsize + m * self.widths + 2 * (n * self.columns + groups)


class Coding(NamedTuple):
    coded: Coded  # all but the codes
    loss: float = math.nan  # of rounding to nearest, which fitting the tables shows


def planned(
    M: Tensor, scaling: Scaling, nbytes: int, dtype: torch.dtype, losses: Array, weights: Tensor
) -> Coding | None:
    """The scales, widths and levels for ``M`` within ``nbytes``, if any fit.

    ``losses`` has each row's loss at each width, and ``weights`` what each entry's error counts.
    """
    shape = len(M), M.shape[1]
    room, table_bytes = nbytes - scaling.overhead(shape, dtype), TABLE_BYTES * scaling.table
    widths = best_widths(losses, shape[1], room, table_bytes) if scaling.widths else None
    width = common_width(shape, room - table_bytes) if widths is None else int(widths.min())
    if width < scaling.origins or (scaling.widths and widths is None):
        return None
    if scaling.origins:
        room -= shape[0] * -(-shape[1] * width // 8)
        return Coding(_by_range(M, scaling.group, width, dtype, room >= dtype.itemsize))
    coded = _by_size(M.where(weights > 0, 0.0), scaling, dtype)._replace(width=width)
    if widths is not None:
        coded = coded._replace(widths=widths.to(M.device, torch.uint8))
    return _with_tables(coded, M, weights) if scaling.table else Coding(coded)


def best_coding(
    M: Tensor, scalings: Iterable[Scaling], nbytes: int, dtype: torch.dtype, weights: Tensor
) -> Coding | None:
    """That which loses least if each entry is rounded to nearest; None if none fits."""
    losses, codings = row_losses((M * M * weights).sum(1)), []
    for scaling in scalings:
        if coding := planned(M, scaling, nbytes, dtype, losses, weights):
            if math.isnan(coding.loss):
                miss = coding.coded.nearest(M)[1] - M
                coding = coding._replace(loss=float((miss.square_() * weights).sum()))
            codings.append(coding)
    return min(codings, key=lambda coding: coding.loss, default=None)


def ranked(
    M: Tensor, scalings: Iterable[Scaling], nbytes: int, dtype: torch.dtype, weights: Tensor
) -> list[Scaling]:
    """Those that fit, the best first, as a trial on some rows suggests."""
    (m, n), losses = M.shape, {}
    stride = max(1, m // max(_LEAST_TRIAL_ROWS, _TRIAL_ENTRIES // n)) | 1
    rows = M[::stride]
    for scaling in scalings:
        # The trial's codes get the bits that those of the whole would.
        codes = (nbytes - scaling.overhead((m, n), dtype)) * len(rows) // m
        room = codes + scaling.overhead((len(rows), n), dtype)
        coding = best_coding(rows, [scaling], room, dtype, weights[::stride])
        if coding and math.isfinite(coding.loss):
            losses[scaling] = coding.loss
    return sorted(losses, key=lambda scaling: (losses[scaling], scaling))


def unit_steps(coded: Coded, rows: slice = ALL) -> Tensor:
    """What each entry's level is multiplied by."""
    scales = coded.row_scales(rows).float()
    ones = scales.new_ones(len(scales), coded.shape[1])
    return coded._replace(origins=None).spread(ones, rows) * scales


def _by_size(M: Tensor, scaling: Scaling, dtype: torch.dtype) -> Coded:
    """Scales that leave entries of size 1 for a table, or of at most 1 for even levels."""
    (m, n), columns, groups = M.shape, None, None

    def sizes(of: Tensor, dimension: int) -> Tensor:
        if not scaling.table:
            return of.abs().amax(dimension)
        largest = of.abs().amax().clamp(min=1e-30)  # so that no square underflows
        return (of / largest).square_().mean(dimension).sqrt_() * largest

    if scaling.columns:
        columns = sizes(M / sizes(M, 1).clamp(min=1e-30)[:, None], 0).clamp(min=_LEAST_SCALE).half()
        M = M / columns
    scale = sizes(M, 1) if scaling.rows else sizes(M.flatten(), 0)[None]
    if scaling.table and not scaling.rows:
        scale = scale.log2().round().exp2()  # exact, so that a table can hold X's own values
    # Scales a little below 1 train well at usual learning rates, as a norm's gains do.
    exponent = max(-40, min(math.frexp(float(scale.square().mean().sqrt()) * 0.999)[1], 20))
    scale = (scale * 2.0**-exponent).to(dtype)
    if scaling.group:
        unit = (scale.to(M.dtype) * 2.0**exponent).clamp(min=1e-30)[:, None]
        grouped = _grouped(M / unit, scaling.group)
        groups = sizes(grouped, 2).clamp(_LEAST_SCALE, 1 / _LEAST_SCALE).half()
    return Coded((m, n), 0, scaling.group, exponent, scale, columns=columns, groups=groups)


def _by_range(M: Tensor, group: int, width: int, dtype: torch.dtype, has_room: bool) -> Coded:
    low, high = _grouped(M, group).aminmax(dim=2)
    low = low.half().to(M.dtype)  # so that the steps make up for its rounding
    steps = ((high - low).clamp(min=0) / (2**width - 1) * 2**width).half()
    shape, scale = (len(M), M.shape[1]), M.new_ones(int(has_room), dtype=dtype)
    return Coded(shape, width, group, 0, scale, groups=steps, origins=low.half())


def _with_tables(coded: Coded, M: Tensor, weights: Tensor) -> Coding:
    levels, weights = coded.as_levels(M), unit_steps(coded).square_().mul_(weights)
    widest = coded.width if coded.widths is None else int(coded.widths.max())
    tables, loss = [], 0.0
    for width in range(coded.width, widest + 1):
        rows = slice(None) if coded.widths is None else (coded.widths == width).nonzero()[:, 0]
        if len(chosen := levels[rows]):
            table, lost = fitted_table(Sample.of(chosen, weights[rows]), width)
            loss += lost
        tables.append(table)  # a width that no row has repeats the last table
    return Coding(coded._replace(levels=torch.stack(tables).to(M.device)), loss)


def _grouped(M: Tensor, group: int) -> Tensor:
    """(rows, groups, group); the last group repeats its last entry."""
    return pad(M, (0, -M.shape[1] % group), mode="replicate").view(len(M), -1, group)

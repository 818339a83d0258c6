"""A matrix of numbers in 0 to 16 bits each. Factors, a grid and a sparse remainder all use it."""

from __future__ import annotations

import ctypes
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...native import storage
from ...native.storage import FORMATS, ROWS_PER_MARK
from .bits import address, fields_at, is_traced, kernel_for, packed_fields, remembered
from .levels import SEGMENTS, WIDEST, Levels, Rounder

ALL = slice(None)
_ENTRIES_AT_ONCE = 1 << 20

Rows: TypeAlias = slice | Tensor
Columns: TypeAlias = slice | Tensor  # a tensor is (1, k) for all the rows, or (rows, k)


class Coded(NamedTuple):
    """Entry (i, j) is 2^exponent · scale[i] · columns[j] · (groups[i, g] · level + origins[i, g]).

    Here g = j // group, and the level is that of the entry's code at its row's width. A tensor
    that is None has no effect. ``scale`` trains; so does ``unrounded``, where it takes the place
    of ``codes``.
    """

    shape: tuple[int, int]
    width: int  # the bits of a code; the fewest, if there are ``widths``
    group: int
    exponent: int
    scale: Tensor  # (rows,), (1,) or, where there is no room for it, (0,)
    codes: Tensor | None = None  # uint8; each row begins at a whole byte
    unrounded: Tensor | None = None  # (rows, columns)
    widths: Tensor | None = None  # (rows,), uint8
    levels: Tensor | None = None  # (k, SEGMENTS, 2) for k widths from ``width`` on; else even
    columns: Tensor | None = None  # these three, and ``levels``, are float16
    groups: Tensor | None = None
    origins: Tensor | None = None

    @property
    def nbytes(self) -> int:
        """With codes, even while it holds unrounded values."""
        described = self.scale, self.widths, self.levels, self.columns, self.groups, self.origins
        codes = self._code_bytes() if self.codes is None else self.codes.numel()
        return codes + sum(tensor.nbytes for tensor in described if tensor is not None)

    @property
    def mean_width(self) -> float:
        if self.widths is None or self.widths.is_meta:
            return self.width
        return float(self.widths.float().mean())

    def decoded(self, dtype: torch.dtype, rows: Rows = ALL, columns: Columns = ALL) -> Tensor:
        """Those entries. Gradients pass straight through the rounding."""
        if self.unrounded is not None:
            values = _picked(self.unrounded, rows, columns).to(dtype)
            return self.nearest(values.detach(), rows, columns)[1] + (values - values.detach())
        values, scale = self._unscaled(rows, columns).to(dtype), self.row_scales(rows).to(dtype)
        return values * scale if scale.requires_grad or is_traced() else values.mul_(scale)

    def holding(self, codes: Tensor) -> Coded:
        """With these (rows, columns) codes."""
        strings, widths = [], self._row_widths()[:, None]
        for rows in self._blocks():
            fields, sizes = codes[rows], widths[rows].expand_as(codes[rows])
            if self.shape[1] % 8:
                fields, sizes = (
                    pad(fields, (0, 1)),
                    torch.cat([sizes, -sizes.sum(1, True) % 8], dim=1),
                )
            strings.append(packed_fields(fields.flatten(), sizes.flatten()))
        return self._replace(codes=torch.cat(strings), unrounded=None)

    def rounding(self, values: Tensor) -> Coded:
        """With the codes that come nearest to ``values``."""
        parts = [self.nearest(values[rows], rows, ALL)[0].int() for rows in self._blocks()]
        return self.holding(torch.cat(parts))

    def row_levels(self, rows: Rows = ALL) -> Levels:
        widths = self._row_widths(rows)
        if self.levels is None:
            return Levels.even(widths, centred=self.origins is None)
        return Levels.from_ends(widths, self.levels[widths - self.width])

    def spread(self, levels: Tensor, rows: Rows = ALL, columns: Columns = ALL) -> Tensor:
        """From levels to values, short of the rows' scales."""
        groups, origins = self._by_group(rows, columns)
        levels = levels if groups is None else levels * groups
        levels = levels if origins is None else levels + origins
        return levels if self.columns is None else levels * self.columns[columns].float()

    def as_levels(self, values: Tensor, rows: Rows = ALL, columns: Columns = ALL) -> Tensor:
        """The levels that would give ``values`` exactly."""
        levels = (values / self.row_scales(rows).detach().to(values.dtype)).float()
        groups, origins = self._by_group(rows, columns)
        levels = levels if self.columns is None else levels / self.columns[columns].float()
        levels = levels if origins is None else levels - origins
        return (levels if groups is None else levels / groups).nan_to_num(0.0, 1e30, -1e30)

    def struct(self) -> storage.Coded:
        """For the kernel. It has a ``scale``, unless that is float64."""
        (m, n), half, scale = self.shape, torch.float16, self.scale
        assert self.codes is not None
        groups = m * -(-n // self.group) if self.group else 0
        tables = 0 if self.levels is None else self.levels.shape[0]
        scales = scale.numel() if scale.numel() < 2 else m
        return storage.Coded(
            address(self.codes, torch.uint8),
            address(self.widths, torch.uint8, m),
            address(self.levels, half, 2 * SEGMENTS * tables),
            address(self.columns, half, n),
            address(self.groups, half, groups),
            address(self.origins, half, groups),
            address(scale, scale.dtype, scales) if scale.dtype in FORMATS else None,
            None if self.widths is None else self._marks().data_ptr(),
            *(m, n, self.width, self.group, self.codes.numel(), tables, scales),
            *(FORMATS.get(scale.dtype, 0), self.exponent),
        )

    def check(self) -> None:
        """Refuse tensors that do not belong together."""
        (m, n), half, byte = self.shape, torch.float16, torch.uint8
        tables = WIDEST + 1 - self.width if self.levels is None else len(self.levels)
        groups = (m, -(-n // self.group)) if self.group else None
        wanted = [
            (self.widths, (m,), byte),
            (self.levels, (tables, SEGMENTS, 2), half),
            (self.columns, (n,), half),
            (self.groups, groups, half),
            (self.origins, None if self.groups is None else groups, half),
            (self.unrounded, self.shape, self.scale.dtype),
        ]
        if (
            any(t is not None and (t.shape, t.dtype) != (s, d) for t, s, d in wanted)
            or self.scale.shape not in ((0,), (1,), (m,))
            or not self.scale.is_floating_point()
            or (self.codes is None) == (self.unrounded is None)
            or not (m and n and 0 < tables <= WIDEST + 1 - self.width and abs(self.exponent) < 127)
        ):
            raise ValueError("the coded values do not match their layout")
        if self.scale.is_meta:
            return
        above = self._row_widths() - self.width
        if ((above < 0) | (above >= tables)).any() or (
            self.codes is not None
            and (self.codes.shape, self.codes.dtype) != ((self._code_bytes(),), byte)
        ):
            raise ValueError("the codes do not match their widths")

    def _unscaled(self, rows: Rows, columns: Columns) -> Tensor:
        assert self.codes is not None
        (m, n), device = self.shape, self.codes.device
        if isinstance(columns, slice) and (library := kernel_for(self.codes)):
            first, stop, _ = columns.indices(n)
            index = rows.contiguous() if isinstance(rows, Tensor) else None
            span = range(m)[rows] if isinstance(rows, slice) else range(len(rows))
            out = torch.empty(len(span), stop - first, dtype=torch.float32, device=device)
            job = storage.Decoding(
                ctypes.pointer(self.struct()),
                address(index, torch.long),
                *(span.start, len(span), first, stop - first, out.data_ptr()),
            )
            storage.call(library, "nmd_decode_values", job)
            return out
        levels = self.row_levels(rows)
        starts = 8 * self._row_starts(rows)[:, None] + numbered(columns, n, device) * levels.widths
        widest = WIDEST if self.levels is None else self.width + len(self.levels) - 1
        widest = self.width if self.widths is None else widest
        codes = fields_at(self.codes, starts, levels.widths, widest)
        return self.spread(levels.of(codes), rows, columns)

    def nearest(
        self, values: Tensor, rows: Rows = ALL, columns: Columns = ALL
    ) -> tuple[Tensor, Tensor]:
        """The codes that come nearest to ``values``, and what they give."""
        codes, levels = Rounder(self.row_levels(rows))(self.as_levels(values, rows, columns))
        given = self.spread(levels, rows, columns).to(values.dtype)
        return codes, given * self.row_scales(rows).to(values.dtype)

    def row_scales(self, rows: Rows = ALL) -> Tensor:
        scale = self.scale if self.scale.numel() else 1 + self.scale.sum()
        scale = scale.expand(self.shape[0])[rows][:, None]
        return scale.to(torch.promote_types(scale.dtype, torch.float32)) * 2.0**self.exponent

    def _row_widths(self, rows: Rows = ALL) -> Tensor:
        if self.widths is None:
            same = torch.full((1,), self.width, device=self.scale.device)
            return same.expand(self.shape[0])[rows]
        return self.widths[rows].long()

    def _row_bytes(self, rows: Rows = ALL) -> Tensor:
        return (self._row_widths(rows) * self.shape[1] + 7) // 8

    def _row_starts(self, rows: Rows) -> Tensor:
        m, n = self.shape
        rows = numbered(rows, m, self.scale.device)
        if self.widths is None:
            return rows * ((self.width * n + 7) // 8)
        if is_traced() or rows.is_meta or len(rows) * ROWS_PER_MARK >= m:
            sizes = self._row_bytes()
            return (sizes.cumsum(0) - sizes)[rows]
        mark, steps = rows // ROWS_PER_MARK, torch.arange(ROWS_PER_MARK, device=rows.device)
        near = (ROWS_PER_MARK * mark[:, None] + steps).minimum(rows[:, None])
        return self._marks()[mark] + (self._row_bytes(near) * (near < rows[:, None])).sum(1)

    def _marks(self) -> Tensor:
        """The first byte of every ``ROWS_PER_MARK``-th row."""
        widths = self.widths
        assert widths is not None

        def found() -> Tensor:
            sizes = (widths.cpu().numpy().astype(np.int64) * self.shape[1] + 7) // 8
            starts = (sizes.cumsum() - sizes)[::ROWS_PER_MARK].copy()
            return torch.from_numpy(starts).to(widths.device)

        return remembered([widths], found)

    def _by_group(self, rows: Rows, columns: Columns) -> tuple[Tensor | None, Tensor | None]:
        if self.groups is None:
            return None, None
        group = numbered(columns, self.shape[1], self.groups.device) // self.group
        origins = None if self.origins is None else _picked(self.origins, rows, group).float()
        return _picked(self.groups, rows, group).float(), origins

    def _code_bytes(self) -> int:
        return int(self._row_bytes().sum())

    def _blocks(self) -> list[slice]:
        height = max(1, _ENTRIES_AT_ONCE // self.shape[1])
        return [slice(top, top + height) for top in range(0, self.shape[0], height)]


def numbered(index: slice | Tensor, size: int, device: torch.device) -> Tensor:
    return torch.arange(*index.indices(size), device=device) if isinstance(index, slice) else index


def _picked(matrix: Tensor, rows: Rows, columns: Columns) -> Tensor:
    if isinstance(columns, slice) or columns.ndim == 1:
        return matrix[rows][:, columns]
    return matrix[numbered(rows, len(matrix), matrix.device)[:, None], columns]


# A part of a packed matrix is plain floats or coded.
Numbers: TypeAlias = Tensor | Coded


def as_floats(numbers: Numbers, dtype: torch.dtype) -> Tensor:
    return numbers.decoded(dtype) if isinstance(numbers, Coded) else numbers.to(dtype)

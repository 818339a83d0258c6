"""Sparse rows (CSR): the one form in which a matrix's entries are kept."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .. import deadline

_PIECE = 1 << 21  # entries


class SparseRows(NamedTuple):
    """Entries of a matrix in CSR order, without duplicates."""

    shape: tuple[int, int]
    row_starts: Tensor  # int64, (m + 1,)
    columns: Tensor  # int32, rising within a row
    values: Tensor
    weights: Tensor | None = None  # of each entry in a loss; None is 1

    @classmethod
    def from_sorted(
        cls,
        shape: tuple[int, int],
        rows: Tensor,
        columns: Tensor,
        values: Tensor,
        weights: Tensor | None = None,
    ) -> SparseRows:
        """Build from row and column indices in row-major order."""
        edges = torch.arange(shape[0] + 1, device=rows.device)
        return cls(
            shape, torch.searchsorted(rows.contiguous(), edges), columns.int(), values, weights
        )

    @classmethod
    def empty(cls, shape: tuple[int, int], like: Tensor) -> SparseRows:
        starts = like.new_zeros(shape[0] + 1, dtype=torch.long)
        return cls(shape, starts, starts[:0].int(), like.new_empty(0))

    def values_at(self, index: Tensor | slice) -> tuple[Tensor, Tensor | None]:
        """The values and the weights of some entries."""
        return self.values[index], None if self.weights is None else self.weights[index]

    def rows(self) -> Tensor:
        """The row of each entry."""
        return torch.repeat_interleave(self.row_starts.diff(), output_size=len(self.columns))

    def flat_index(self) -> Tensor:
        """The index of each entry in the flattened matrix, as int64."""
        return self.rows().mul_(self.shape[1]).add_(self.columns)

    def position(self, entry: int) -> tuple[int, int]:
        """The row and column of one entry."""
        row = int(torch.searchsorted(self.row_starts, entry, right=True)) - 1
        return row, int(self.columns[entry])

    def row_range(self, rows: slice) -> SparseRows:
        """Those rows, as a matrix of their own."""
        starts = self.row_starts[rows.start : rows.stop + 1]
        part = slice(int(starts[0]), int(starts[-1]))
        shape = len(starts) - 1, self.shape[1]
        return SparseRows(shape, starts - part.start, self.columns[part], *self.values_at(part))

    def take_rows(self, rows: Tensor) -> SparseRows:
        """Those rows, in that order, as a matrix of their own."""
        starts = self.row_starts[rows]
        lengths = self.row_starts[1:][rows] - starts
        new_starts = _starts(lengths)
        index = (starts - new_starts[:-1]).repeat_interleave(lengths)
        index += torch.arange(len(index), device=index.device)
        shape = len(rows), self.shape[1]
        return SparseRows(shape, new_starts, self.columns[index], *self.values_at(index))

    def select(self, keep: Tensor) -> SparseRows:
        """The entries where ``keep`` is true."""
        if keep.all():
            return self
        kept_before = _starts(keep)
        return SparseRows(
            self.shape, kept_before[self.row_starts], self.columns[keep], *self.values_at(keep)
        )

    def shared_with(self, other: SparseRows) -> Tensor:
        """For each entry, whether ``other`` has one at the same position."""
        mine, theirs = self.flat_index(), other.flat_index()
        return torch.searchsorted(theirs, mine, right=True) > torch.searchsorted(theirs, mine)

    def values_under(self, other: SparseRows) -> Tensor:
        """This matrix's values at the positions of the ``other``'s entries."""
        mine, theirs = self.flat_index(), other.flat_index()
        first, end = (torch.searchsorted(mine, theirs, right=right) for right in (False, True))
        return torch.nn.functional.pad(self.values, (0, 1))[first].where(end > first, 0)

    def pieces(self) -> Iterator[tuple[slice, SparseRows]]:
        """Ranges of rows that are each soon dealt with, so that long work can be interrupted."""
        m, count = self.shape[0], len(self.columns)
        if count <= _PIECE:
            yield slice(0, m), self
            return
        marks = torch.arange(0, count, _PIECE, device=self.columns.device)
        tops = sorted({*torch.searchsorted(self.row_starts, marks).tolist(), m})
        for rows in map(slice, tops, tops[1:]):
            deadline.check()
            yield rows, self.row_range(rows)

    def union(self, other: SparseRows) -> SparseRows:
        """Ones, wherever either has an entry."""
        lengths, columns, n = [], [], self.shape[1]
        for rows, piece in self.pieces():
            places = torch.cat([piece.flat_index(), other.row_range(rows).flat_index()]).unique()
            joined = self.from_sorted(piece.shape, places // n, places % n, places)
            lengths.append(joined.row_starts.diff())
            columns.append(joined.columns)
        ones = self.values.new_ones(()).expand(sum(map(len, columns)))
        return SparseRows(self.shape, _starts(torch.cat(lengths)), torch.cat(columns), ones)

    def transposed(self) -> SparseRows:
        m, n = self.shape
        starts = _starts(_counts(self.columns, n))
        parts: list[Any] = [None if part is None else torch.empty_like(part) for part in self[2:]]
        filled = starts[:-1].clone()
        for rows, piece in self.pieces():
            columns, order = piece.columns.sort(stable=True)
            counts = _counts(columns, n)
            places = (filled - _starts(counts)[:-1]).index_select(0, columns)
            places += torch.arange(len(places), device=places.device)
            for whole, part in zip(
                parts, (piece.rows().int() + rows.start, *piece[3:]), strict=True
            ):
                if part is not None:
                    whole.scatter_(0, places, part.index_select(0, order))
            filled += counts
        return SparseRows((n, m), starts, *parts)

    def times(self, V: Tensor) -> Tensor:
        """This matrix times a dense (n, k) one."""
        V = V.contiguous()
        parts = [
            embedding_bag(
                piece.columns,
                V,
                piece.row_starts[:-1].int(),
                mode="sum",
                per_sample_weights=piece.values,
            )
            for _, piece in self.pieces()
        ]
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def to_dense(self) -> Tensor:
        flat = self.values.new_zeros(self.shape[0] * self.shape[1])
        return flat.index_copy_(0, self.flat_index(), self.values).view(self.shape)

    def checksum(self) -> float:
        """A number that changes when an entry changes or moves."""
        places = (self.flat_index() % 8191 + 1).cpu().double()
        return float((places * self.values.cpu()).sum())

    def to(self, device: torch.device) -> SparseRows:
        parts: list[Any] = [None if part is None else part.to(device) for part in self[1:]]
        return SparseRows(self.shape, *parts)


def _starts(lengths: Tensor) -> Tensor:
    return torch.nn.functional.pad(lengths.cumsum(0), (1, 0))


def _counts(indices: Tensor, length: int) -> Tensor:
    # Not bincount, which waits for a device.
    ones = indices.new_ones((), dtype=torch.long).expand(len(indices))
    return ones.new_zeros(length).index_add_(0, indices, ones)

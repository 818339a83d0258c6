"""Sparse rows (CSR): the one form in which a matrix's entries are kept."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag


class SparseRows(NamedTuple):
    """Entries of a matrix in CSR order, without duplicates."""

    shape: tuple[int, int]
    row_starts: Tensor  # int64, (m + 1,)
    columns: Tensor  # int32, rising within a row
    values: Tensor

    @classmethod
    def from_sorted(
        cls, shape: tuple[int, int], rows: Tensor, columns: Tensor, values: Tensor
    ) -> SparseRows:
        """Build from row and column indices in row-major order."""
        edges = torch.arange(shape[0] + 1, device=rows.device)
        return cls(shape, torch.searchsorted(rows.contiguous(), edges), columns.int(), values)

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
        own = slice(int(starts[0]), int(starts[-1]))
        shape = len(starts) - 1, self.shape[1]
        return SparseRows(shape, starts - own.start, self.columns[own], self.values[own])

    def take_rows(self, rows: Tensor) -> SparseRows:
        """Those rows, in that order, as a matrix of their own."""
        starts, lengths = self.row_starts[rows], self.row_starts.diff()[rows]
        new_starts = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
        index = (starts - new_starts[:-1]).repeat_interleave(lengths)
        index += torch.arange(len(index), device=index.device)
        kept = (own.index_select(0, index) for own in (self.columns, self.values))
        return SparseRows((len(rows), self.shape[1]), new_starts, *kept)

    def select(self, keep: Tensor) -> SparseRows:
        """The entries where ``keep`` is true."""
        if keep.all():
            return self
        kept_before = torch.nn.functional.pad(keep.cumsum(0), (1, 0))
        return SparseRows(
            self.shape, kept_before[self.row_starts], self.columns[keep], self.values[keep]
        )

    def shared_with(self, other: SparseRows) -> Tensor:
        """For each entry, whether ``other`` has one at the same position."""
        mine, theirs = self.flat_index(), other.flat_index()
        return torch.searchsorted(theirs, mine, right=True) > torch.searchsorted(theirs, mine)

    def transposed(self) -> SparseRows:
        columns, order = self.columns.sort(stable=True)
        shape = self.shape[1], self.shape[0]
        return self.from_sorted(shape, columns.long(), self.rows()[order], self.values[order])

    def times(self, V: Tensor) -> Tensor:
        """This matrix times a dense (n, k) one."""
        columns, starts, weights = self.columns.long(), self.row_starts[:-1], self.values
        return embedding_bag(
            columns, V.contiguous(), starts, mode="sum", per_sample_weights=weights
        )

    def to_dense(self) -> Tensor:
        flat = self.values.new_zeros(self.shape[0] * self.shape[1])
        return flat.index_copy_(0, self.flat_index(), self.values).view(self.shape)

    def checksum(self) -> float:
        """A number that changes when an entry changes or moves."""
        weights = (self.flat_index() % 8191 + 1).cpu().double()
        return float((weights * self.values.cpu()).sum())

    def to(self, device: torch.device) -> SparseRows:
        return SparseRows(
            self.shape, self.row_starts.to(device), self.columns.to(device), self.values.to(device)
        )

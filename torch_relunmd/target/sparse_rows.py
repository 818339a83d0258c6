"""Sparse rows (CSR): the one form in which a matrix's entries are kept."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag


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
        starts, lengths = self.row_starts[rows], self.row_starts.diff()[rows]
        new_starts = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
        index = (starts - new_starts[:-1]).repeat_interleave(lengths)
        index += torch.arange(len(index), device=index.device)
        shape = len(rows), self.shape[1]
        return SparseRows(shape, new_starts, self.columns[index], *self.values_at(index))

    def select(self, keep: Tensor) -> SparseRows:
        """The entries where ``keep`` is true."""
        if keep.all():
            return self
        kept_before = torch.nn.functional.pad(keep.cumsum(0), (1, 0))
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

    def transposed(self) -> SparseRows:
        columns, order = self.columns.sort(stable=True)
        shape = self.shape[1], self.shape[0]
        return self.from_sorted(shape, columns.long(), self.rows()[order], *self.values_at(order))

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
        places = (self.flat_index() % 8191 + 1).cpu().double()
        return float((places * self.values.cpu()).sum())

    def to(self, device: torch.device) -> SparseRows:
        parts: list[Any] = [None if part is None else part.to(device) for part in self[1:]]
        return SparseRows(self.shape, *parts)

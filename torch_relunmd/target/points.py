"""Points, one a row, dense or sparse; and their products in blocks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

import torch
from torch import Tensor

from .convert import Matrix
from .sparse_rows import SparseRows
from .target import Target

Points: TypeAlias = Matrix

_BLOCK_ENTRIES = 1 << 22
_SPARSE_BELOW = 0.05


class Rows:
    """Checked points, in units of ``scale``; dense unless that would waste memory."""

    def __init__(self, entries: SparseRows, scale: float) -> None:
        self.entries, self.scale = entries, scale
        self.shape, self.device = entries.shape, entries.values.device
        sparse = len(entries.values) < _SPARSE_BELOW * self.shape[0] * self.shape[1]
        self.dense = None if sparse else entries.to_dense()

    @classmethod
    def read(cls, points: Points, name: str) -> Rows:
        try:
            target = Target(points, signed=True)
        except (ValueError, TypeError) as cause:
            said = str(cause).replace(", or mark them as unknown with mask=", "")
            raise type(cause)(said.replace("X ", f"{name} ", 1)) from None
        return cls(target.nonzeros, target.scale)

    def norms(self) -> Tensor:
        squares = self.entries.values.new_zeros(self.shape[0])
        return squares.index_add_(0, self.entries.rows(), self.entries.values.square()).sqrt_()

    def normalised(self) -> Rows:
        """Each of length 1, unless it is zero."""
        norms = self.norms()
        lengths = norms.where(norms > 0, 1.0)[self.entries.rows()]
        return Rows(self.entries._replace(values=self.entries.values / lengths), 1.0)


def unit_rows(points: Points, name: str) -> Rows:
    return Rows.read(points, name).normalised()


def gram_blocks(points: Rows) -> Iterator[tuple[slice, Tensor]]:
    """Blocks of rows of the Gram matrix; they hold cosines if the points have length 1."""
    n, features = points.shape
    height = max(1, _BLOCK_ENTRIES // n)
    for top in range(0, n, height):
        rows = slice(top, min(top + height, n))
        if points.dense is not None:
            yield rows, points.dense[rows] @ points.dense.T
            continue
        piece = max(1, _BLOCK_ENTRIES // features)
        edges = (slice(i, min(i + piece, rows.stop)) for i in range(top, rows.stop, piece))
        pieces = (points.entries.row_range(own).to_dense() for own in edges)
        yield rows, torch.cat([points.entries.times(own.T).T for own in pieces])

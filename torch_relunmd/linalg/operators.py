"""Matrices that are known through their products, and their leading singular vectors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from torch import Tensor

from .. import deadline
from ..target import ONE_PROCESS, Shards, SparseRows
from .factors import sharded_qr
from .portable import qr, svd

# A subspace iteration converges at a rate set by the first singular value that it leaves out.
SPARE_VECTORS = 8


class Operator(Protocol):
    """An m×n matrix A that can be multiplied."""

    @property
    def shards(self) -> Shards:
        """The processes that hold its rows."""

    def right(self, H: Tensor) -> Tensor:
        """A @ H.T"""

    def left(self, W: Tensor) -> Tensor:
        """W.T @ A"""


@dataclass(frozen=True)
class Sparse:
    """A sparse matrix, less another if one is given."""

    entries: SparseRows
    taken: SparseRows | None = None
    shards: Shards = ONE_PROCESS

    def right(self, H: Tensor) -> Tensor:
        return self._times(H.T, self.entries, self.taken)

    def left(self, W: Tensor) -> Tensor:
        return self._times(W, *self._transposes).T

    @cached_property
    def _transposes(self) -> tuple[SparseRows, SparseRows | None]:
        return self.entries.transposed(), self.taken and self.taken.transposed()

    @staticmethod
    def _times(V: Tensor, entries: SparseRows, taken: SparseRows | None) -> Tensor:
        return entries.times(V) if taken is None else entries.times(V) - taken.times(V)


def subspace_iteration(
    Z: Operator, basis: Tensor, iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """U, the singular values and Vᵀ of Z's leading part, from a guess at Vᵀ."""
    for _ in range(iterations):
        deadline.check_jointly()
        Q, _ = sharded_qr(Z.right(basis), Z.shards)
        P, R = qr(Z.left(Q).T)
        basis = P.T
    U, values, Vh = svd(R.T)
    return Q @ U, values, Vh @ basis

"""A matrix to be packed, and what is known of it. All is in the target's scaled units."""

from __future__ import annotations

import math
import re
from functools import cached_property

from torch import Tensor

from ..kernels import SMALL_MATRIX
from ..linalg import SPARE_VECTORS, Operator, Sparse, subspace_iteration
from ..models.base import gaussian, seeded_generator
from ..optim.updates.latent import Dense
from ..target import Matrix, SparseRows, Target
from .candidates import Misses
from .top_k import largest, rising_squares

_SUBSPACE_ITERATIONS = 6


def target_for(X: Matrix, signed: bool = True) -> Target:
    """For callers that have none of ``Target``'s options, so its errors must not offer them."""
    try:
        return Target(X, signed=signed)
    except ValueError as cause:
        raise ValueError(re.sub(r", or [^;]*\w=.*", ".", str(cause))) from None


def rough_svd(A: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """U, the singular values and Vᵀ, of at most that rank. The last few are poor."""
    guess = gaussian((min(rank, *A.shape), A.shape[1]), A, seeded_generator(0))
    return subspace_iteration(Dense(A), guess, 2)


class Source:
    """``width`` is the bytes that the baselines get for a number; 2 means float16."""

    def __init__(self, target: Target, width: int = 2) -> None:
        self.target, self.width, self.shape = target, width, target.shape
        self.entries = target.nonzeros
        self.energy = target.scaled_norm**2 if target.nnz else 0.0
        self._svd: tuple[Tensor, Tensor, Tensor] | None = None

    @cached_property
    def dense(self) -> Tensor | None:
        """X, unless that would take much more memory than it already does."""
        if math.prod(self.shape) > max(SMALL_MATRIX, 4 * self.target.nnz):
            return None
        return self.entries.to_dense()

    @cached_property
    def causal(self) -> bool:
        """Whether all is zero above the diagonal."""
        return self.shape[1] > 1 and bool((self.entries.columns <= self.entries.rows()).all())

    @cached_property
    def squares(self) -> Tensor:
        return rising_squares(self.entries.values)

    def sparse_loss(self, count: int) -> float:
        """The squared error of keeping the ``count`` largest entries."""
        return float(self.squares[: max(0, len(self.squares) - count)].sum())

    def svd(self, rank: int) -> tuple[Tensor, Tensor, Tensor]:
        """U, the singular values and Vᵀ, of at least that rank."""
        if self._svd is None or len(self._svd[1]) < min(rank, *self.shape):
            count = min(rank + rank // 4 + SPARE_VECTORS, *self.shape)
            guess = gaussian((count, self.shape[1]), self.entries.values, seeded_generator(0))
            iterations = 1 if count == min(self.shape) else _SUBSPACE_ITERATIONS
            U, values, Vh = subspace_iteration(self.less(None), guess, iterations)
            kept = count if count == min(self.shape) else rank
            self._svd = U[:, :kept], values[:kept], Vh[:kept]
        return self._svd

    def low_rank_loss(self, rank: int) -> float:
        if not rank:
            return self.energy
        return max(0.0, self.energy - float(self.svd(rank)[1][:rank].square().sum()))

    def less(self, taken: Misses | None) -> Operator:
        """X less those entries."""
        if self.dense is None:
            rows = None if taken is None else self.as_rows(taken.indices, taken.values)
            return Sparse(self.entries, rows)
        if taken is None:
            return Dense(self.dense)
        flat = self.dense.flatten().index_add(0, taken.indices, taken.values, alpha=-1)
        return Dense(flat.view(self.shape))

    def as_rows(self, indices: Tensor, values: Tensor) -> SparseRows:
        n = self.shape[1]
        return SparseRows.from_sorted(self.shape, indices // n, indices % n, values)

    def largest_entries(self, count: int) -> Misses:
        kept = largest(self.entries.values.abs(), count)
        indices, values = self.entries.flat_index()[kept], self.entries.values[kept]
        return Misses(indices, values, self.sparse_loss(count))

"""A matrix to be packed, and what is known of it. All is in the target's scaled units."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..kernels import SMALL_MATRIX, Factors, row_blocks
from ..models.base import gaussian, seeded_generator
from ..models.packed import Parts, factor_rows, packed_bytes
from ..optim.updates.algebra import balanced
from ..optim.updates.latent import SPARE_VECTORS, Dense, Operator, Sparse, subspace_iteration
from ..target import SparseRows, Target
from .top_k import largest, rising_squares

_SUBSPACE_ITERATIONS = 6


class Source:
    """``width`` is the bytes of a stored number; 2 means float16."""

    def __init__(self, target: Target, width: int = 2) -> None:
        self.target, self.width, self.shape = target, width, target.shape
        self.entries = target.nonzeros
        self.energy = target.scaled_norm**2 if target.nnz else 0.0
        self._svd: tuple[Tensor, Tensor, Tensor] | None = None

    def most_rank(self, form: str, nbytes: int) -> int:
        room = nbytes - packed_bytes(self.shape, form, 0, 0, self.width)
        return max(0, min(room // (self.width * sum(self.shape)), *self.shape))

    def most_entries(self, form: str, rank: int, nbytes: int) -> int:
        """How large a remainder fits beside the factors."""

        def cost(count: int) -> int:
            return packed_bytes(self.shape, form, rank, count, self.width)

        size = math.prod(self.shape)
        if cost(size) <= nbytes:  # needs no places, so it can cost less than fewer entries
            return size
        return max(0, bisect.bisect_right(range(size), nbytes, key=cost) - 1)

    @cached_property
    def dense(self) -> Tensor | None:
        """X, unless that would take much more memory than it already does."""
        if math.prod(self.shape) > max(SMALL_MATRIX, 4 * self.target.nnz):
            return None
        return self.entries.to_dense()

    @cached_property
    def causal(self) -> bool:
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

    def less(self, parts: Parts | None) -> Operator:
        """X less the remainder of ``parts``."""
        if self.dense is None:
            return Sparse(self.entries, None if parts is None else self.as_rows(parts))
        if parts is None:
            return Dense(self.dense)
        flat = self.dense.flatten().index_add(0, parts.places, parts.values, alpha=-1)
        return Dense(flat.view(self.shape))

    def as_rows(self, parts: Parts) -> SparseRows:
        n = self.shape[1]
        return SparseRows.from_sorted(self.shape, parts.places // n, parts.places % n, parts.values)

    def largest_entries(self, count: int) -> tuple[Parts, float]:
        """The sparse form with at most ``count`` entries, and its squared error."""
        values, (m, n) = self.entries.values, self.shape
        kept = largest(values.abs(), count)
        places, values = self.entries.flat_index()[kept], values[kept]
        if count == m * n and 2 * len(values) > count:  # the zeros cost less than places would
            places, values = (
                torch.arange(count, device=places.device),
                self.entries.to_dense().flatten(),
            )
        no_factors = values.new_zeros(m, 0), values.new_zeros(0, n), 0.0
        loss = self.sparse_loss(count) + float((self.rounded(values) - values).square().sum())
        return Parts("sparse", *no_factors, places, values), loss

    def completed(self, form: str, theta: Factors, count: int) -> tuple[Parts, float]:
        """The factors as they will be stored, their ``count`` largest errors, and what is left."""
        W, H, offset = balanced(theta)
        W, H, bias = self.rounded(W), self.rounded(H), self.rounded(W.new_tensor(offset))
        places, values, loss = W.new_zeros(0, dtype=torch.long), W.new_zeros(0), 0.0
        for rows, x in self._blocks():
            index = torch.arange(rows.start, rows.stop, device=W.device) if self.causal else None
            miss = (x - factor_rows(form, W[rows] @ H, bias, index)).flatten()
            own = largest(miss.abs(), count).nonzero()[:, 0]
            places = torch.cat([places, own + rows.start * self.shape[1]])
            values = torch.cat([values, miss[own]])
            loss += float(miss.index_fill_(0, own, 0).square_().sum())
            if len(values) > count:
                kept = largest(values.abs(), count)
                loss += float(values[~kept].square().sum())
                places, values = places[kept], values[kept]
        loss += float((self.rounded(values) - values).square().sum())
        return Parts(form, W, H, float(bias), places, values, self.causal), loss

    def rounded(self, tensor: Tensor) -> Tensor:
        return tensor.half().to(tensor.dtype) if self.width == 2 else tensor

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        if self.dense is None:
            return row_blocks(self.entries, None)
        return iter([(slice(0, self.shape[0]), self.dense)])

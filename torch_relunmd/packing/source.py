"""A matrix to be packed, and what is known of it. All is in the target's scaled units."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..kernels import SMALL_MATRIX, row_blocks
from ..linalg import SPARE_VECTORS, Operator, Sparse, subspace_iteration
from ..models.base import gaussian, seeded_generator
from ..models.storage.parts import Parts
from ..optim.updates.latent import Dense
from ..target import SparseRows, Target
from .candidates import Misses
from .top_k import largest, rising_squares

_SUBSPACE_ITERATIONS = 6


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

    def squared_spectrum(self, rank: int) -> Tensor:
        """At least that many leading squared singular values, as float64 on the CPU."""
        if self.dense is None or 8 * rank < min(self.shape):
            return self.svd(max(1, rank))[1].cpu().double().square()
        return self._whole_spectrum

    @cached_property
    def _whole_spectrum(self) -> Tensor:
        assert self.dense is not None
        X = self.dense if self.shape[0] <= self.shape[1] else self.dense.T
        squares: Tensor = torch.linalg.eigvalsh((X @ X.T).cpu().double())
        return squares.flip(0).clamp(min=0)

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

    def largest_misses(self, parts: Parts, count: int) -> Misses:
        """Where factors alone are furthest from X."""
        like = self.entries.values
        parts = parts.with_float_factors(like.dtype)
        indices, values, loss = like.new_zeros(0, dtype=torch.long), like.new_zeros(0), 0.0
        for rows, x in self._blocks():
            miss = (x - parts.block(rows, None, like)).flatten()
            own = largest(miss.abs(), count).nonzero()[:, 0]
            indices = torch.cat([indices, own + rows.start * self.shape[1]])
            values = torch.cat([values, miss[own]])
            loss += float(miss.index_fill_(0, own, 0).square_().sum())
            if len(values) > count:
                kept = largest(values.abs(), count)
                loss += float(values[~kept].square().sum())
                indices, values = indices[kept], values[kept]
        return Misses(indices, values, loss)

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        if self.dense is None:
            return row_blocks(self.entries, None)
        return iter([(slice(0, self.shape[0]), self.dense)])

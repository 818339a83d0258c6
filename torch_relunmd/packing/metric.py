"""What a miss in a matrix costs, and which terms and entries lower that cost most.

The forms ask a metric, and never which kind it is. ``calibrated.py`` has the other kind.
"""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from ..kernels import row_blocks
from ..linalg import subspace_iteration
from ..models.storage.parts import Parts
from .candidates import Candidate, Misses, Precision
from .rounding.feedback import Columns
from .rounding.remainders import most_count, with_remainder
from .rounding.tables import Array
from .source import Source
from .top_k import largest


class Metric:
    """The squared error of the entries. Only ``matrix`` makes a large sparse matrix dense."""

    def __init__(self, source: Source) -> None:
        self.source, self.shape, self.scale = source, source.shape, source.target.scale
        self.rows = source.entries.values.new_ones(self.shape[0])  # the weight of each

    @cached_property
    def matrix(self) -> Tensor:
        return self.source.entries.to_dense() if self.source.dense is None else self.source.dense

    @property
    def causal(self) -> bool:
        return self.source.causal

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.rows.new_ones(self.shape[1]))

    @cached_property
    def energy(self) -> float:
        """The loss if nothing is stored."""
        return self.source.energy

    @cached_property
    def row_energies(self) -> Tensor:
        return self.by_row(self.matrix)

    @property
    def scales(self) -> Tensor:
        """The root of what a unit miss costs, at each entry alone."""
        return self.rows[:, None]

    def by_row(self, miss: Tensor) -> Tensor:
        return miss.square().sum(1)

    def loss(self, fitted: Tensor) -> float:
        return float(self.by_row(self.matrix - fitted).sum())

    def scored(self, parts: Parts) -> Candidate:
        return Candidate(parts, self.loss(parts.dense(self.matrix)))

    def rescored(self, candidate: Candidate) -> Candidate:
        """One whose loss is the plain squared error."""
        return candidate

    @property
    def entry_losses(self) -> Array:
        """What it costs to drop each nonzero, rising."""
        return self.source.squares.numpy()

    def term_losses(self, rank: int) -> Array:
        """About what it costs to drop each leading term, falling; for ``rank`` of them at least."""
        if self.source.dense is None or 8 * rank < min(self.shape):
            return self.leading(max(1, rank))[2]
        return self._spectrum

    def leading(self, rank: int) -> tuple[Tensor, Tensor, Array]:
        """The best W and H of that rank, and what it costs to drop each of their terms."""
        U, values, Vh = self.source.svd(rank)
        return (U * values)[:, :rank], Vh[:rank], values[:rank].cpu().double().square().numpy()

    def refitted(self, H: Tensor, remainder: Misses) -> tuple[Tensor, Tensor]:
        """A step from H towards the best factors of what the ``remainder`` leaves."""
        U, values, Vh = subspace_iteration(self.source.less(remainder), H, 1)
        return U * values, Vh

    def largest_misses(self, parts: Parts, count: int) -> Misses:
        """The best remainder of ``count`` entries beside these factors, unrounded."""
        if not parts.rank:
            return self.source.largest_entries(count)
        like, dense = self.source.entries.values, self.source.dense
        parts = parts.with_float_factors(like.dtype)
        indices, values, loss = like.new_zeros(0, dtype=torch.long), like.new_zeros(0), 0.0
        blocks = row_blocks(self.source.entries, None)
        for rows, x in blocks if dense is None else [(slice(0, len(dense)), dense)]:
            miss = (x - parts.block(rows, None, like)).flatten()
            chosen = largest(miss.abs(), count).nonzero()[:, 0]
            indices = torch.cat([indices, chosen + rows.start * self.shape[1]])
            values = torch.cat([values, miss[chosen]])
            loss += float(miss.index_fill_(0, chosen, 0).square_().sum())
            if len(values) > count:
                kept = largest(values.abs(), count)
                loss += float(values[~kept].square().sum())
                indices, values = indices[kept], values[kept]
        return Misses(indices, values, loss)

    def completed(self, parts: Parts, nbytes: int, precision: Precision) -> Candidate:
        """These factors, with the best remainder that keeps the whole within ``nbytes``."""
        count = most_count(math.prod(self.shape), nbytes - parts.nbytes)
        return with_remainder(parts, self.largest_misses(parts, count), nbytes, precision)

    @cached_property
    def _spectrum(self) -> Array:
        squares: Tensor = torch.linalg.eigvalsh(self._shorter_gram().cpu().double())
        return squares.flip(0).clamp(min=0).numpy()

    def _shorter_gram(self) -> Tensor:
        X = self.matrix if self.shape[0] <= self.shape[1] else self.matrix.T
        return X @ X.T

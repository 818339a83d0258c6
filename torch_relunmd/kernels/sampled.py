"""A pass whose cost follows X's nonzeros: it takes those exactly, and samples the zeros.

E @ right is estimated from some whole columns, and left @ E from some whole rows, each weighed by
one over its chance. So every row and every column gets an estimate without bias.
"""

from __future__ import annotations

import math
import time
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg import gram, inverse_gram, thin_product
from ..target import Mask, Shards, SparseRows, Target
from .dispatch import back_end
from .interface import Entries, Factors, Residual, Visits
from .objective import Objective

# Of a sample, this share is spread evenly, and the rest follows the leverage.
_EVEN = 0.2
# Below this many entries, or above this density, a whole pass costs no more than a few samples.
_LEAST_ENTRIES, _MOST_DENSITY = 1 << 23, 1 / 30
# A nonzero costs about as much as so many sampled entries; the smallest sample matches that.
_PER_NONZERO, _LEAST_COUNT = 16, 128


def is_worth_sampling(target: Target) -> bool:
    """Not if a mask lists the known entries, since a pass then visits only those."""
    is_large = math.prod(target.whole_shape) >= _LEAST_ENTRIES and not target.above_diagonal
    if not is_large or target.density >= _MOST_DENSITY:
        return False
    return not target.shards.any(target.mask is not None and target.mask.lists_known)


class Draw(NamedTuple):
    """Some rows, with one over the chance that each had."""

    rows: Tensor
    weights: Tensor


class Lottery:
    """Draws about ``count`` of a factor's rows at each turn, most often those that weigh most in Θ.

    A row with the chance p comes up once in every 1/p turns, so that the draws of a few turns add
    up to nearly all rows. How the rows are shared among processes changes nothing.
    """

    def __init__(self, rows: Tensor, count: float, seed: int, shards: Shards) -> None:
        heights = shards.counts(len(rows))
        total = sum(heights)
        leverage = thin_product(rows, inverse_gram(shards.sum(gram(rows)))).mul_(rows).sum(1)
        shares = leverage.nan_to_num_(0, 0, 0).clamp_(min=0).add_(_EVEN * rows.shape[1] / total)
        for _ in range(4):  # what is certain leaves room for others
            shares *= count / shards.sum(shares.clamp(max=1).sum())
        self.chances = shares.clamp_(min=1 if count >= total else 0, max=1)
        generator = torch.Generator("cpu").manual_seed(seed)
        phases = torch.rand(total, generator=generator, dtype=torch.float32, device="cpu")
        self.phases = phases[shards.own(heights)].to(rows)

    def draw(self, turn: int) -> Draw:
        place = self.phases.add(self.chances, alpha=turn).frac_()
        index = (place < self.chances).nonzero()[:, 0]
        return Draw(index, self.chances[index].reciprocal())


class SampledPass:
    """For an ``objective`` in scaled units. A symmetric model may leave the ``diagonal`` out."""

    def __init__(self, target: Target, objective: Objective, diagonal: bool = True) -> None:
        nonzeros, mask = target.nonzeros, target.mask
        # The entries that are no known zeros.
        left_out = nonzeros if mask is None else nonzeros.union(mask.entries)
        if not diagonal:
            each = torch.arange(target.shape[0], device=target.device)
            left_out = left_out.union(SparseRows.from_sorted(target.shape, each, each, each))
            nonzeros = nonzeros.select(nonzeros.rows() != nonzeros.columns)
        self._target, self._objective, self._left_out = target, objective, left_out
        self._nonzeros = back_end(Entries(nonzeros, None, objective), Visits.NONZEROS)
        self.least_count = max(_LEAST_COUNT, _PER_NONZERO * target.nnz / sum(target.whole_shape))
        self.whole_seconds = 0.0  # that an exact pass would take, by the last estimate's speed

    def estimate(self, theta: Factors) -> Residual:
        """The losses. Nearby points get nearly the same sample, so that they compare well."""
        (W, H, offset), shards = theta, self._target.shards
        lottery = Lottery(W, 2 * self.least_count, 0, shards)
        # A back end adds up with equal weights, so the chances are rounded to a few.
        lottery.chances = lottery.chances.log2().div_(2).round_().mul_(2).exp2_()
        index, weights = lottery.draw(0)
        sums, started = list(self._nonzeros(theta)._sums), time.perf_counter()
        for weight in weights.unique().tolist():
            rows = index[weights == weight]
            found = self._zeros(self._left_out, rows, Factors(W[rows], H, offset))._sums
            sums = [total + weight * part for total, part in zip(sums, found, strict=True)]
        seconds = (time.perf_counter() - started) * len(W) / max(len(index), 1)
        self.whole_seconds = max(shards.each(seconds))
        return Residual._of(shards.totals(*sums), W[:0], W[:0])

    def gradient(
        self, theta: Factors, rows: Draw, columns: Draw | None, leak: float, total: bool
    ) -> tuple[list[Tensor], float]:
        """E @ H.T and E.T @ W, and if asked E's sum. With no ``columns``, Θ is symmetric.

        There is then one result, the sum of those two.
        """
        (W, H, offset), shards = theta, self._target.shards
        exact = self._nonzeros(theta, right=H.T, left=W.T, total=total, leak=leak)
        for_H, of_zeros = self._strip(self._left_out, rows, theta, leak, total)
        if columns is None:
            return [exact.right.add_(exact.left.T).add_(for_H, alpha=2)], exact.total + of_zeros
        for_H, (whole,) = shards.sum_with(for_H.add_(exact.left.T), [exact.total + of_zeros])
        turned = Factors(H.T, W.T, offset)
        for_W = self._strip(self._left_out_by_columns, columns, turned, leak, False)[0]
        return [exact.right.add_(for_W), for_H], whole

    def _strip(
        self, left_out: SparseRows, draw: Draw, theta: Factors, leak: float, total: bool
    ) -> tuple[Tensor, float]:
        """E.T @ W and E's sum, over the zeros."""
        W, H, offset = theta
        if not len(draw.rows):
            return torch.zeros_like(H.T), 0.0
        W = W[draw.rows]
        left = pad(W, (0, int(total)), value=1) * draw.weights[:, None]
        found = self._zeros(left_out, draw.rows, Factors(W, H, offset), left.T, leak).left.T
        return found[:, : len(H)], float(found[:, -1].sum()) if total else 0.0

    def _zeros(
        self,
        left_out: SparseRows,
        rows: Tensor,
        theta: Factors,
        left: Tensor | None = None,
        leak: float = 1.0,
    ) -> Residual:
        unknown = left_out.take_rows(rows)
        none = SparseRows.empty(unknown.shape, theta.W)
        sweep = back_end(Entries(none, Mask(unknown, False), self._objective), Visits.ONCE)
        return sweep(theta, left=left, leak=leak)

    @cached_property
    def _left_out_by_columns(self) -> SparseRows:
        is_plain = self._left_out is self._target.nonzeros
        return self._target.by_columns if is_plain else self._left_out.transposed()

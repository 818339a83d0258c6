"""The free parts of Θ as one flat vector, with its gradient and its natural scaling."""

from __future__ import annotations

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import Factors, ResidualPass
from ...linalg import (
    added,
    combination,
    dots,
    gram,
    multiply_each,
    new_vector,
    squared_norm,
    thin_product,
)
from ...target import Target
from ..base import Free
from .preconditioner import row_preconditioners, row_sizes, shared_preconditioner


class Probe(NamedTuple):
    """What one pass tells of a point."""

    x: Tensor
    gradient: Tensor  # of half the loss at this leak, without any penalty
    leak: float
    latent_loss: float
    true_loss: float
    size: float  # the squared norm of the free factors

    def objective(self, l2: float) -> float:
        return self.leak * self.latent_loss + (1 - self.leak) * self.true_loss + l2 * self.size


class SearchSpace:
    """Lays out the rows of W, the columns of H and the offset, each only if it is free.

    A symmetric model has only the rows of U. Frozen parts come from ``fixed``. Several processes
    each take their rows of W and a share of the columns of H, and the first takes the offset: so
    no variable is held twice, and none can drift apart.
    """

    def __init__(
        self, sweep: ResidualPass, target: Target, fixed: Factors, free: Free, symmetric: bool
    ) -> None:
        self._sweep, self._fixed, self._symmetric = sweep, fixed, symmetric
        self._free = free._replace(H=False) if symmetric else free
        self._shards, self._whole_shape = target.shards, target.whole_shape
        (m, n), self._rank = target.shape, len(fixed.H)
        self._widths = self._shards.split(n)
        self._columns = self._shards.own(self._widths)
        self._W_rows = m * self._free.W
        self._H_columns = self._widths[self._shards.index] * self._free.H
        self._has_offset = free.offset and self._shards.index == 0
        self._last: tuple[Tensor, Factors] | None = None

    def with_sweep(self, sweep: ResidualPass) -> SearchSpace:
        other = copy.copy(self)
        other._sweep = sweep
        return other

    def pack(self, theta: Factors) -> Tensor:
        x = new_vector(theta.W, (self._W_rows + self._H_columns) * self._rank + self._has_offset)
        W, Ht = self._split(x)
        if self._free.W:
            W.copy_(theta.W)
        if self._free.H:
            Ht.copy_(theta.H.T if self._shards.count == 1 else theta.H.T[self._columns])
        if self._has_offset:
            x[-1] = theta.offset
        return x

    def unpack(self, x: Tensor) -> Factors:
        return self._visit(x)[0] if self._last is None or self._last[0] is not x else self._last[1]

    def measure(self, x: Tensor, *pairs: tuple[Tensor, Tensor]) -> list[float]:
        """The size of ``x``, and the product of each pair; in the exchange that unpacks ``x``."""
        factors = x[:-1] if self._has_offset else x
        if self._has_offset:  # the kernel takes vectors of one length at a time
            return self._visit(x, *dots([(factors, factors)]), *(dots(pairs) if pairs else ()))[1]
        return self._visit(x, *dots([(factors, factors), *pairs]))[1]

    def probe(self, x: Tensor, leak: float, size: float | None = None) -> Probe:
        if size is None:
            (size,) = self.measure(x)
        free, theta = self._free, self.unpack(x)
        residual = self._sweep(
            theta,
            right=theta.H.T if free.W else None,
            left=theta.W.T if free.H else None,
            total=free.offset,
            leak=leak,
        )
        if self._symmetric:
            residual.right.mul_(2)
        gradient = self.pack(Factors(residual.right, residual.left, residual.total))
        return Probe(x, gradient, leak, residual.latent_loss, residual.true_loss, size)

    def dots(self, *pairs: tuple[Tensor, Tensor]) -> list[float]:
        """The product of each pair, in one exchange."""
        return list(self._shards.totals(*dots(pairs)))

    def penalised(
        self, gradient: Tensor, x: Tensor, l2: float, less: Tensor | None = None
    ) -> Tensor:
        """``gradient`` - ``less``, plus the gradient of half the l2 term; the offset is spared."""
        if not l2:
            return gradient if less is None else added(gradient, less, -1)
        terms = [gradient, x] if less is None else [gradient, less, x]
        total = combination(terms, [1.0, l2] if less is None else [1.0, -1.0, l2])
        if self._has_offset:
            total[-1] = gradient[-1] if less is None else gradient[-1] - less[-1]
        return total

    def frozen_size(self) -> float:
        """The squared norm of the frozen factors."""
        W, H, _ = self._fixed
        size = 0.0 if self._free.W else squared_norm(W)
        if not (self._free.H or self._symmetric):
            size += squared_norm(H[:, self._columns])
        return self._shards.total(size)

    def shared_scaling(self, x: Tensor, l2: float) -> list[Tensor]:
        W, H, _ = self.unpack(x)
        sides = (self._free.W, H.T[self._columns]), (self._free.H, W)
        grams = [gram(F) for free, F in sides if free]
        if not grams:
            return []
        return [shared_preconditioner(own, l2) for own in self._shards.sum(torch.stack(grams))]

    @property
    def scaling_by_row_size(self) -> int:
        m, n = self._whole_shape
        return (m * self._free.W + n * self._free.H) * self._rank**2

    def scaling_by_row(
        self, x: Tensor, l2: float, clipped_weight: float, fullness: float
    ) -> list[Tensor]:
        """A block for each row; then the ``fullness``, in which all curvatures shrink alike."""
        sides = self._free.W, self._columns if self._free.H else None
        theta = self.unpack(x)
        blocks = row_preconditioners(
            self._sweep, self._shards, theta, *sides, l2, clipped_weight * fullness
        )
        return [blocks] if fullness == 1 else [blocks, x.new_tensor(fullness)]

    def sized_scaling(self, x: Tensor, l2: float) -> list[Tensor]:
        """The shared scaling; where both factors are free, with a size for each row after it."""
        shared = self.shared_scaling(x, l2)
        if not self._free.W or not (self._free.H or self._symmetric):
            return shared
        inverses = [shared[0], shared[-1]]
        columns = self._columns if self._free.H else slice(0)
        return [*inverses, row_sizes(self._sweep, self._shards, self.unpack(x), inverses, columns)]

    def scaled(self, scaling: list[Tensor], vector: Tensor) -> Tensor:
        """``vector`` times the preconditioner from any kind of scaling."""
        result = new_vector(vector, vector.numel())
        if scaling and scaling[0].ndim == 3:
            multiply_each(scaling[0], self._rows(vector), self._rows(result))
        else:
            (W, Ht), (result_W, result_Ht) = self._split(vector), self._split(result)
            if self._free.W:
                thin_product(W, scaling[0], result_W)
            if self._free.H:
                thin_product(Ht, scaling[self._free.W], result_Ht)
            if len(scaling) > 2:
                self._rows(result).mul_(scaling[2])
        if self._has_offset:
            result[-1] = vector[-1] / (self._whole_shape[0] * self._whole_shape[1])
            if len(scaling) == 2 and scaling[1].ndim == 0:
                result[-1] /= scaling[1]
        return result

    def _visit(self, x: Tensor, *numbers: float) -> tuple[Factors, list[float]]:
        """The factors at ``x``, and the totals of ``numbers``."""
        (W, H, offset), (own_W, own_Ht) = self._fixed, self._split(x)
        own = [*numbers, float(x[-1]) if self._has_offset else 0.0]
        widths = self._widths if self._free.H else [0] * self._shards.count
        Ht, (*totals, free_offset) = self._shards.gather_with(own_Ht, widths, own)
        W = own_W if self._free.W else W
        H = W.T if self._symmetric else Ht.T if self._free.H else H
        self._last = x, Factors(W, H, free_offset if self._free.offset else offset)
        return self._last[1], totals

    def _rows(self, x: Tensor) -> Tensor:
        return x.as_strided((self._W_rows + self._H_columns, self._rank), (self._rank, 1))

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # One call each, where slicing and reshaping take two; that counts on small matrices.
        rank, start = self._rank, int(x.storage_offset())
        return (
            x.as_strided((self._W_rows, rank), (rank, 1), start),
            x.as_strided((self._H_columns, rank), (rank, 1), start + self._W_rows * rank),
        )

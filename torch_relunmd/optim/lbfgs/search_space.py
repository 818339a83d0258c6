"""The free parts of Θ as one flat vector, with its gradient and its natural scaling."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import Factors, ResidualPass, flat_gradient, own_columns
from ...linalg import Reading, dot, gram, new_vector, squared_norm
from ...target import Target
from ..base import Free
from .preconditioner import inverted, row_preconditioners, row_sizes


class Probe(NamedTuple):
    """What one pass tells of a point."""

    x: Tensor
    gradient: Tensor  # of half the loss at this leak, without any penalty
    leak: float
    latent_loss: float
    true_loss: float
    size: float  # the squared norm of the free factors
    squared_error: float | None = None

    def objective(self, l2: float) -> float:
        return self.leak * self.latent_loss + (1 - self.leak) * self.true_loss + l2 * self.size


class Trial(NamedTuple):
    """A point that is yet to be probed."""

    x: Tensor
    # This process's share of its size, of its offset, and of any further numbers. Asking for them
    # may wait for a device, so it is put off until the pass has waited anyway.
    numbers: Callable[[], list[float]]


class Scaling(NamedTuple):
    """The parts of a preconditioner: ``blocks`` for each row, or a matrix for each factor."""

    blocks: Tensor | None
    for_W: Tensor | None
    for_H: Tensor | None
    row_sizes: Tensor | None
    for_offset: Tensor | float


class SearchSpace:
    """Lays out the rows of W, the columns of H and the offset, each only if it is free.

    A symmetric model has only the rows of U. Frozen parts come from ``fixed``. Several processes
    each take their rows of W and a share of the columns of H, and the first takes the offset: so
    no variable is held twice, and none can drift apart.
    """

    def __init__(
        self, sweep: ResidualPass, target: Target, fixed: Factors, free: Free, symmetric: bool
    ) -> None:
        (W, H, offset), (m, n) = fixed, target.shape
        self.shards, self.dtype, self.rank = target.shards, target.dtype, len(H)
        # A space lives as long as its fit, so it lets go of the factors that will move.
        nothing = W.new_empty(0)
        self._fixed = Factors(nothing if free.W else W, nothing if free.H else H, offset)
        self._free = free._replace(H=False) if symmetric else free
        self._symmetric, self._whole_shape = symmetric, target.whole_shape
        self._widths = self.shards.split(n)
        self._columns = self.shards.own(self._widths)
        self.W_rows = m * self._free.W
        self.H_columns = self._widths[self.shards.index] * self._free.H
        self.has_offset = free.offset and self.shards.index == 0
        self.length = (self.W_rows + self.H_columns) * self.rank + self.has_offset
        whole_rows = target.whole_shape[0] * self._free.W + n * self._free.H
        self.scaling_by_row_size = whole_rows * self.rank**2
        self._last: tuple[Tensor, Factors] | None = None
        self._use(sweep)

    def with_sweep(self, sweep: ResidualPass) -> SearchSpace:
        other = copy.copy(self)
        other._use(sweep)
        self._last = None  # the copy will move on
        return other

    def pack(self, theta: Factors) -> Tensor:
        return self._joined(theta.W, theta.H.T[self._columns], theta.offset)

    def unpack(self, x: Tensor) -> Factors:
        if self._last is not None and self._last[0] is x:
            return self._last[1]
        return self._visit(Trial(x, lambda: [0.0, float(x[-1]) if self.has_offset else 0.0]))[0]

    def rows(self, x: Tensor) -> Tensor:
        return x.as_strided((self.W_rows + self.H_columns, self.rank), (self.rank, 1))

    def trial(self, x: Tensor, *numbers: Tensor) -> Trial:
        factors, offset = (x[:-1], x[-1]) if self.has_offset else (x, x.new_zeros(()))
        return Trial(x, Reading(torch.stack([dot(factors, factors), offset, *numbers])).values)

    def probe(self, x: Tensor, leak: float) -> Probe:
        return self.test(self.trial(x), leak)[0]

    def test(self, trial: Trial, leak: float) -> tuple[Probe, list[float]]:
        """Also the totals of the trial's further numbers."""
        free, (theta, totals) = self._free, self._visit(trial)
        if self._flat_gradient is not None:
            gradient = new_vector(trial.x, self.length)
            sums = self._flat_gradient(theta, leak, gradient)
        else:
            residual = self._sweep(
                theta,
                right=theta.H.T if free.W else None,
                left=theta.W.T if free.H else None,
                total=free.offset,
                leak=leak,
            )
            sums, right, left = residual._sums, residual.right, residual.left
            gradient = self._joined(right.mul_(2) if self._symmetric else right, left.t(), sums[2])
        size, _, *rest = totals()
        return Probe(trial.x, gradient, leak, sums[0], sums[1], size, sums[3]), rest

    def penalise(self, gradient: Tensor, x: Tensor, l2: float) -> Tensor:
        """Add to ``gradient`` that of half the l2 term at ``x``. The offset is spared."""
        if l2 and self.has_offset:
            gradient[:-1].add_(x[:-1], alpha=l2)
        elif l2:
            gradient.add_(x, alpha=l2)
        return gradient

    def frozen_size(self) -> float:
        """The squared norm of the frozen factors."""
        W, H, _ = self._fixed
        size = 0.0 if self._free.W else squared_norm(W)
        if not (self._free.H or self._symmetric):
            size += squared_norm(H[:, self._columns])
        return self.shards.total(size)

    def shared_scaling(self, x: Tensor, l2: float) -> list[Tensor]:
        """For each free factor, the inverse Hessian of all its rows if no entry were clipped."""
        W, H, _ = self.unpack(x)
        sides = (self._free.W, H.T[self._columns]), (self._free.H, W)
        grams = [gram(F) for free, F in sides if free]
        return list(inverted(self.shards.sum(torch.stack(grams)), l2).unbind()) if grams else []

    def scaling_by_row(
        self, x: Tensor, l2: float, clipped_weight: float, curvature: float
    ) -> list[Tensor]:
        """A block for each row; then the ``curvature`` in the offset, over that of mn squares."""
        sides = self._free.W, self._free.H
        theta = self.unpack(x)
        blocks = row_preconditioners(self._sweep, self.shards, theta, *sides, l2, clipped_weight)
        return [blocks] if curvature == 1 else [blocks, x.new_full((), curvature)]

    def sized_scaling(self, x: Tensor, l2: float) -> list[Tensor]:
        """The shared scaling; where both factors are free, with a size for each row after it."""
        shared = self.shared_scaling(x, l2)
        if not self._free.W or not (self._free.H or self._symmetric):
            return shared
        inverses = [shared[0], shared[-1]]
        return [
            *inverses,
            row_sizes(self._sweep, self.shards, self.unpack(x), inverses, self._free.H),
        ]

    def parts_of(self, scaling: list[Tensor]) -> Scaling:
        """Solvers' states hold any of those scalings as a plain list."""
        for_offset = 1 / (self._whole_shape[0] * self._whole_shape[1])
        if scaling and scaling[0].ndim == 3:
            curvature = scaling[1] if len(scaling) > 1 else 1.0
            return Scaling(scaling[0], None, None, None, for_offset / curvature)
        for_W = scaling[0] if self._free.W else None
        for_H = scaling[self._free.W] if self._free.H else None
        return Scaling(None, for_W, for_H, scaling[2] if len(scaling) > 2 else None, for_offset)

    def scaled(self, scaling: list[Tensor], vector: Tensor) -> Tensor:
        """``vector`` times the preconditioner."""
        own, result = self.parts_of(scaling), torch.empty_like(vector)
        rows, result_rows = self.rows(vector), self.rows(result)
        if own.blocks is not None:
            torch.bmm(rows[:, None], own.blocks, out=result_rows[:, None])
        for side, matrix in (slice(self.W_rows), own.for_W), (slice(self.W_rows, None), own.for_H):
            if matrix is not None:
                torch.mm(rows[side], matrix, out=result_rows[side])
        if own.row_sizes is not None:
            result_rows *= own.row_sizes
        if self.has_offset:
            result[-1] = vector[-1] * own.for_offset
        return result

    def _use(self, sweep: ResidualPass) -> None:
        self._sweep = own_columns(sweep)
        self._flat_gradient = flat_gradient(sweep) if self._free.W and self._free.H else None

    def _joined(self, W: Tensor, Ht: Tensor, offset: float) -> Tensor:
        x = new_vector(self._fixed.W, self.length)
        if self._free.H:
            torch.cat([W, Ht][not self._free.W :], out=self.rows(x))
        elif self._free.W:
            self.rows(x).copy_(W)
        if self.has_offset:
            x[-1].fill_(offset)
        return x

    def _visit(self, trial: Trial) -> tuple[Factors, Callable[[], list[float]]]:
        """The factors at a trial, and the totals of its numbers. Processes share both at once."""
        (x, totals), (W, H, offset), free, rank = trial, self._fixed, self._free, self.rank
        # One call each, where slicing and reshaping take three; that counts on small matrices.
        if free.W:
            W = x.as_strided((self.W_rows, rank), (rank, 1))
        own_H = x.as_strided((rank, self.H_columns), (1, rank), _start(x) + self.W_rows * rank)
        if self.shards.count > 1:
            widths = self._widths if free.H else [0] * self.shards.count
            Ht, found = self.shards.gather_with(own_H.T, widths, totals())
            own_H, totals = Ht.T, found.copy
        H = W.T if self._symmetric else own_H if free.H else H
        self._last = x, Factors(W, H, totals()[1] if free.offset else offset)
        return self._last[1], totals


def _start(x: Tensor) -> int:
    return int(x.storage_offset())

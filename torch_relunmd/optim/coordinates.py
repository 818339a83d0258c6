"""The free parts of Θ as one flat vector, with its gradient and its natural scaling."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import Factors, ResidualPass
from .algebra import squared_norm
from .base import Free
from .scaling import own_blocks, shared_block, times_own_blocks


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


class Coordinates:
    """Lays out the rows of W, the columns of H and the offset, each only if it is free.

    A symmetric model has only the rows of U. Frozen parts come from ``fixed``.
    """

    def __init__(self, sweep: ResidualPass, fixed: Factors, free: Free, symmetric: bool) -> None:
        self._sweep, self._fixed, self._symmetric = sweep, fixed, symmetric
        self._free = free._replace(H=False) if symmetric else free
        (m, self._rank), n = fixed.W.shape, fixed.H.shape[1]
        self._entries = m * n
        self._W_rows, self._H_columns = m * self._free.W, n * self._free.H
        self._factor_size = (self._W_rows + self._H_columns) * self._rank

    def pack(self, theta: Factors) -> Tensor:
        x = theta.W.new_empty(self._factor_size + self._free.offset)
        W, Ht = self._blocks(x)
        if self._free.W:
            W.copy_(theta.W)
        if self._free.H:
            Ht.copy_(theta.H.T)
        if self._free.offset:
            x[-1] = theta.offset
        return x

    def unpack(self, x: Tensor) -> Factors:
        free, fixed = self._free, self._fixed
        W, Ht = self._blocks(x)
        if not free.W:
            W = fixed.W
        H = W.T if self._symmetric else Ht.T if free.H else fixed.H
        return Factors(W, H, float(x[-1]) if free.offset else fixed.offset)

    def probe(self, x: Tensor, leak: float) -> Probe:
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
        factors = x[:-1] if free.offset else x
        size = float(factors.dot(factors))
        return Probe(x, gradient, leak, residual.latent_loss, residual.true_loss, size)

    def penalised(self, gradient: Tensor, x: Tensor, l2: float) -> Tensor:
        """``gradient`` plus that of half the l2 term, which spares the offset."""
        if not l2:
            return gradient
        total = torch.add(gradient, x, alpha=l2)
        if self._free.offset:
            total[-1] = gradient[-1]
        return total

    def frozen_size(self) -> float:
        """The squared norm of the frozen factors."""
        W, H, _ = self._fixed
        frozen_H = not (self._free.H or self._symmetric)
        return (0.0 if self._free.W else squared_norm(W)) + (squared_norm(H) if frozen_H else 0.0)

    def shared_scaling(self, x: Tensor, l2: float) -> list[Tensor]:
        W, H, _ = self.unpack(x)
        sides = (self._free.W, H.T), (self._free.H, W)
        return [shared_block(other, l2) for free, other in sides if free]

    @property
    def own_scaling_size(self) -> int:
        return self._factor_size * self._rank

    def own_scaling(self, x: Tensor, l2: float, clipped_weight: float) -> list[Tensor]:
        sides = self._free.W, self._free.H
        return [own_blocks(self._sweep, self.unpack(x), sides, l2, clipped_weight)]

    def scaled(self, scaling: list[Tensor], vector: Tensor) -> Tensor:
        """``vector`` times the inverse Hessian blocks from either kind of scaling."""
        result = torch.empty_like(vector)
        if scaling and scaling[0].ndim == 3:
            self._rows(result).copy_(times_own_blocks(scaling[0], self._rows(vector)))
        else:
            (W, Ht), (result_W, result_Ht) = self._blocks(vector), self._blocks(result)
            if self._free.W:
                torch.mm(W, scaling[0], out=result_W)
            if self._free.H:
                torch.mm(Ht, scaling[-1], out=result_Ht)
        if self._free.offset:
            result[-1] = vector[-1] / self._entries
        return result

    def _rows(self, x: Tensor) -> Tensor:
        return x.as_strided((self._W_rows + self._H_columns, self._rank), (self._rank, 1))

    def _blocks(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # One call each, where slicing and reshaping take two; that counts on small matrices.
        rank, start = self._rank, int(x.storage_offset())
        return (
            x.as_strided((self._W_rows, rank), (rank, 1), start),
            x.as_strided((self._H_columns, rank), (rank, 1), start + self._W_rows * rank),
        )

"""``SearchSpace`` for a stack: each point is a row of x, and has a pass of its own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....kernels import Factors
from ....kernels.cpu.fused import FusedPass
from ....kernels.cpu.stack import stack_pass
from ....linalg import invert_triangles, outer_triangles, unit_triangle
from ....native.jobs import Array
from ..preconditioner import DAMPING, inverted
from ..warm_up import WARM_UP_STEPS

Sweeps = Sequence[FusedPass]


class StackSpace:
    """Factors of a lower rank are padded with zeros, which no step changes."""

    def __init__(self, shape: tuple[int, int], rank: int, has_offset: bool) -> None:
        (self.m, self.n), self.rank, self.has_offset = shape, rank, has_offset
        self.factor_length = sum(shape) * rank
        self.length = self.factor_length + has_offset

    def pack(self, theta: Factors) -> Tensor:
        x = theta.W.new_zeros(1, self.length)
        W, Ht = (side[0, :, : len(theta.H)] for side in self._split(x))
        W.copy_(theta.W)
        Ht.copy_(theta.H.T)
        x[0, self.factor_length :] = theta.offset
        return x[0]

    def unpack(self, x: Tensor, row: int, rank: int, offset: float) -> Factors:
        """Views of one row of a contiguous x."""
        first, step = row * self.length, self.rank
        W = x.as_strided((self.m, rank), (step, 1), first)
        return Factors(W, x.as_strided((rank, self.n), (1, step), first + self.m * step), offset)

    def offsets(self, x: Tensor, fixed: Array) -> Array:
        return x[:, -1].numpy() if self.has_offset else fixed

    def probe(
        self, sweeps: Sweeps, x: Tensor, offsets: Array, leaks: Array
    ) -> tuple[Tensor, Array]:
        """The gradients; and each point's latent loss, true loss, size and offset, as columns."""
        (W, Ht), gradient = self._split(x), torch.empty_like(x)
        for_W, for_H = self._split(gradient)
        found = stack_pass(sweeps, (W, Ht, offsets), right=(Ht, for_W), left=(W, for_H), leak=leaks)
        if self.has_offset:
            gradient.numpy()[:, -1] = found["total"]
        sizes = torch.linalg.vector_norm(x[:, : self.factor_length], dim=1).numpy() ** 2
        return gradient, np.stack([found["latent_loss"], found["true_loss"], sizes, offsets], 1)

    def warmed_up(self, sweeps: Sweeps, x: Tensor, offsets: Array, l2: Tensor) -> Tensor:
        """``alternate``: fit W, and then H, to one Z by ridge least squares."""
        ridge = l2[:, None, None]
        for _ in range(WARM_UP_STEPS):
            fitted, product = x.clone(), torch.empty_like(x)
            (W, Ht), (new_W, new_Ht), (for_W, for_H) = map(self._split, (x, fitted, product))
            stack_pass(sweeps, (W, Ht, offsets), right=(Ht, for_W))
            new_W -= (for_W + ridge * W) @ inverted(Ht.mT @ Ht, l2[:, None])
            stack_pass(sweeps, (W, Ht, offsets), left=(new_W, for_H))
            ascent = for_H + ridge * Ht + Ht @ ((new_W - W).mT @ new_W)
            new_Ht -= ascent @ inverted(new_W.mT @ new_W, l2[:, None])
            x = fitted
        return x

    def shared_scaling(self, x: Tensor, l2: Tensor) -> Tensor:
        """(k, 2, r, r): for W, and for H."""
        W, Ht = self._split(x)
        grams = torch.stack([Ht.mT @ Ht, W.mT @ W], 1)
        return inverted(grams.flatten(0, 1), l2.repeat_interleave(2)[:, None]).view(grams.shape)

    def scaling_by_row(
        self, sweeps: Sweeps, x: Tensor, offsets: Array, l2: Tensor, clipped_weights: Tensor
    ) -> Tensor:
        """(k, m + n, r, r), as ``row_preconditioners`` makes them."""
        rows, sides = self.m + self.n, (self.m, self.n)
        pairs = outer_triangles(x[:, : self.factor_length].reshape(-1, self.rank))
        sums = torch.empty_like(pairs)
        (W_pairs, H_pairs), (for_W, for_H) = (
            own.view(len(x), rows, -1).split(sides, 1) for own in (pairs, sums)
        )
        theta = *self._split(x), offsets
        stack_pass(sweeps, theta, right=(H_pairs, for_W), left=(W_pairs, for_H), pattern=True)
        ridges = l2[:, None] * unit_triangle(theta[0])
        for active, every in (for_W, H_pairs), (for_H, W_pairs):
            active += ridges.addcmul(every.sum(1), clipped_weights[:, None])[:, None]
        blocks = x.new_empty(len(x), rows, self.rank, self.rank)
        invert_triangles(sums, DAMPING, blocks.flatten(0, 1))
        return blocks

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        rows = x[:, : self.factor_length].unflatten(1, (-1, self.rank))
        return rows[:, : self.m], rows[:, self.m :]

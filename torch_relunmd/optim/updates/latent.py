"""The latent matrix Z, known only through its products, and the updates that fit it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ...kernels import Factors, ResidualPass
from ...target import ONE_PROCESS, Shards, SparseRows
from ..base import Free
from .algebra import gram_factors, inverse_gram, tall_qr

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


class Implicit(Operator, Protocol):
    """One that a solver can fit."""

    @property
    def alpha(self) -> float:
        """How many times over A holds the residual, and so must hold a penalty."""

    def minus(self, W: Tensor, H: Tensor) -> Implicit:
        """A - WH"""


@dataclass(frozen=True)
class Latent:
    """WH - αE, where E is the residual at ``theta``.

    With theta's own factors and α = 1 this is Z - offset; a larger α overshoots the projection.
    """

    sweep: ResidualPass
    theta: Factors
    W: Tensor
    H: Tensor
    alpha: float = 1.0
    E_right: Tensor | None = None  # E @ theta.H.T, if an earlier pass has it
    shards: Shards = ONE_PROCESS

    @classmethod
    def at(
        cls,
        sweep: ResidualPass,
        theta: Factors,
        alpha: float = 1.0,
        E_right: Tensor | None = None,
        shards: Shards = ONE_PROCESS,
    ) -> Latent:
        return cls(sweep, theta, theta.W, theta.H, alpha, E_right, shards)

    def right(self, H: Tensor) -> Tensor:
        E_right = self.E_right if H is self.theta.H else None
        if E_right is None:
            E_right = self.sweep(self.theta, right=H.T).right
        return torch.addmm(E_right, self.W, self.H @ H.T, beta=-self.alpha)

    def left(self, W: Tensor) -> Tensor:
        left_E = self.sweep(self.theta, left=W.T).left
        return torch.addmm(left_E, self.shards.sum(W.T @ self.W), self.H, beta=-self.alpha)

    def minus(self, W: Tensor, H: Tensor) -> Latent:
        if H is self.H and W is self.W:
            return replace(self, W=W[:, :0], H=H[:0])
        if H is self.H:
            return replace(self, W=self.W - W)
        return replace(self, W=torch.cat([self.W, -W], dim=1), H=torch.cat([self.H, H]))


@dataclass(frozen=True)
class Dense:
    """A matrix that is held whole."""

    matrix: Tensor
    alpha: float = 1.0
    shards: Shards = ONE_PROCESS

    def right(self, H: Tensor) -> Tensor:
        return self.matrix @ H.T

    def left(self, W: Tensor) -> Tensor:
        return W.T @ self.matrix

    def minus(self, W: Tensor, H: Tensor) -> Dense:
        return Dense(torch.addmm(self.matrix, W, H, alpha=-1))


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


def alternate(Z: Implicit, theta: Factors, free: Free, l2: float, momentum: float = 0.0) -> Factors:
    """Fit W, then H, to one Z by ridge least squares, each moving 1 + ``momentum`` of the way."""
    W, H, offset = theta
    # Solving for a correction stays accurate when the misfit is tiny or rank is lost.
    if free.W:
        descent = Z.minus(W, H).right(H).sub_(W, alpha=l2)
        W = torch.addmm(W, descent, inverse_gram(H @ H.T, l2), alpha=1 + momentum)
    if free.H:
        descent = Z.minus(W, H).left(W).sub_(H, alpha=l2)
        H = torch.addmm(H, inverse_gram(Z.shards.sum(W.T @ W), l2), descent, alpha=1 + momentum)
    return Factors(W, H, offset)


def symmetric_refit(Z: Implicit, theta: Factors) -> Factors:
    """The best UUᵀ for a symmetric Z, within the span of Z times the present U."""
    Q = torch.linalg.qr(Z.right(theta.H)).Q
    return gram_factors(Q, Z.left(Q) @ Q, len(theta.H), theta.offset)


def subspace_iteration(
    Z: Operator, basis: Tensor, iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """U, the singular values and Vᵀ of Z's leading part, from a guess at Vᵀ."""
    for _ in range(iterations):
        Q, _ = tall_qr(Z.right(basis), Z.shards)
        P, R = torch.linalg.qr(Z.left(Q).T)
        basis = P.T
    U, values, Vh = torch.linalg.svd(R.T)
    return Q @ U, values, Vh @ basis

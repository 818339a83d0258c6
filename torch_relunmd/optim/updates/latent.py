"""The latent matrix Z, known only through its products, and the updates that fit it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ...kernels import Factors, ResidualPass
from ...linalg import Operator, inverse_gram, qr
from ...target import ONE_PROCESS, Shards
from ..base import Free
from .algebra import gram_factors


class Implicit(Operator, Protocol):
    """An operator that a solver can fit."""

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
    Q = qr(Z.right(theta.H))[0]
    return gram_factors(Q, Z.left(Q) @ Q, len(theta.H), theta.offset)

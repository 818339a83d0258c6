"""Momentum on Z and Θ: Z̄ = Z + β(Z - Z̄_old), and Θ̄ = Θ + β(Θ - Θ̄_old), with Z projected from Θ̄.

Each is taken against the last *extrapolated* value, as in the authors' code; against the plain one,
β = 0.7 diverges. Z̄ and Θ̄ thus sum the whole history, and neither has a low rank.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, TypedDict, cast

import torch
from torch import Tensor

from ...kernels import SMALL_MATRIX, Factors, Link, ResidualPass, row_blocks
from ...linalg import check_dense_fits
from ...target import Target
from .algebra import balanced
from .latent import Dense, Implicit, Latent


class MomentumMemory(TypedDict):
    theta_bar: Tensor | list[Tensor]  # dense, or its two factors
    Z_bar: Tensor  # only in the exact form
    moving: bool  # only in the other: False until the first push


class Momentum(Protocol):
    def reset(self, theta: Factors) -> None:
        """Stand still at ``theta``."""

    def latent(self, theta: Factors, beta: float) -> Implicit:
        """Z̄ - offset, where ``theta`` is the fit to the last one."""

    def push(self, theta: Factors, beta: float) -> None:
        """Extrapolate from the new fit."""


def momentum_in(
    memory: MomentumMemory,
    target: Target,
    sweep: ResidualPass,
    exact: bool | None,
    link: Link,
) -> Momentum:
    """The momentum that keeps its data in ``memory``; by default exact on small matrices."""
    if exact is None:
        exact = target.shape[0] * target.shape[1] <= SMALL_MATRIX
    return _ExactMomentum(memory, target, link) if exact else _LowRankMomentum(memory, sweep)


@dataclass(frozen=True)
class _ExactMomentum:
    """Keeps Z̄ and Θ̄ dense, both less the offset."""

    memory: MomentumMemory
    target: Target
    link: Link  # in scaled units

    def reset(self, theta: Factors) -> None:
        check_dense_fits(3 * len(theta.W), theta.H.shape[1], theta.W, "Pass exact=False.")
        product = theta.W @ theta.H
        self.memory.update({"theta_bar": product, "Z_bar": product.clone()})
        self.latent(theta, 0.0)

    def latent(self, theta: Factors, beta: float) -> Implicit:
        theta_bar, Z_bar = self._theta_bar, self.memory["Z_bar"]
        for rows, x in row_blocks(self.target.nonzeros, self.target.mask):
            Z = self.link.projected(theta_bar[rows] + theta.offset, x).sub_(theta.offset)
            Z_bar[rows].lerp_(Z, 1 + beta)
        return Dense(Z_bar)

    def push(self, theta: Factors, beta: float) -> None:
        self._theta_bar.addmm_(theta.W, theta.H, beta=-beta, alpha=1 + beta)

    @property
    def _theta_bar(self) -> Tensor:
        return cast(Tensor, self.memory["theta_bar"])


@dataclass(frozen=True)
class _LowRankMomentum:
    """Keeps Θ̄ at twice the rank, and lets the fit to Z̄_old stand for it.

    Both agree with the exact form to first order in the step, when the residual is small.
    """

    memory: MomentumMemory
    sweep: ResidualPass

    def reset(self, theta: Factors) -> None:
        self.memory.update({"theta_bar": [theta.W, theta.H], "moving": False})

    def latent(self, theta: Factors, beta: float) -> Implicit:
        W_bar, H_bar = self.memory["theta_bar"]
        theta_bar = Factors(W_bar, H_bar, theta.offset)
        beta *= self.memory["moving"]
        W, H, _ = _extrapolated(theta_bar, theta, beta)
        return Latent(self.sweep, theta_bar, W, H, alpha=1 + beta)

    def push(self, theta: Factors, beta: float) -> None:
        W_bar, H_bar = self.memory["theta_bar"]
        theta_bar = _extrapolated(theta, Factors(W_bar, H_bar), beta)
        self.memory.update(
            {"theta_bar": list(balanced(theta_bar, 2 * len(theta.H))[:2]), "moving": True}
        )


def _extrapolated(new: Factors, old: Factors, beta: float) -> Factors:
    return Factors(torch.cat([(1 + beta) * new.W, -beta * old.W], dim=1), torch.cat([new.H, old.H]))

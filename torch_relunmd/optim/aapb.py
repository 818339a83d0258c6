"""The accelerated alternating partial Bregman method, for the symmetric model."""

from __future__ import annotations

import math
from typing import Literal, TypedDict

from torch import Tensor

from .. import checks
from ..kernels import Factors
from ..linalg import eigh, squared_norm
from ..models import SymmetricReLUNMD
from ..target import Matrix, Target
from .base import Point, Solver
from .updates.latent import Latent

_SHRINK = 0.9
_MARGIN = 0.99  # the proof needs c strictly below 1 / (1 + η)


class AAPBMemory(TypedDict):
    k: int  # steps taken
    U_old: Tensor
    Z_norm: float


class AAPB(Solver):
    """Bregman steps on ½‖Z - UUᵀ‖² + (λ/2)‖U‖², with momentum (Wang). β = 0 is APB.

    Args:
        l2: The paper's λ.
        beta: Step k has momentum β(k - 1)/(k + 2).
        eta: The step size η, at most 1.
        safeguard: Shrink each step's momentum until the convergence proof's condition holds.
        norm: That of Ū and G in a step: "frobenius", as the proof has it, or "spectral", whose
            longer steps come near the paper's figures for APB.
    """

    models = (SymmetricReLUNMD,)
    learns_offset = False
    takes_ceiling = True

    memory: AAPBMemory

    def __init__(
        self,
        model: SymmetricReLUNMD,
        X: Matrix | Target,
        *,
        mask: Matrix | None = None,
        l2: float = 0.0,
        beta: float = 1.0,
        eta: float = 1.0,
        safeguard: bool = False,
        norm: Literal["frobenius", "spectral"] = "frobenius",
    ) -> None:
        if norm not in ("frobenius", "spectral"):
            raise ValueError(f'norm must be "frobenius" or "spectral", but is {norm!r}.')
        super().__init__(model, X, mask=mask, l2=l2)
        self.add_options(
            beta=checks.real_number(beta, "beta", 0, 1),
            eta=checks.real_number(eta, "eta", 0, 1, strict=True),
            safeguard=safeguard,
            spectral=norm == "spectral",
        )

    def start(self, theta: Factors) -> Point:
        self.memory.update({"k": 0, "U_old": theta.W})
        return self._visit(theta)

    def advance(self, point: Point) -> Point:
        memory, eta = self.memory, self.options["eta"]
        U, Z_norm = point.theta.W, memory["Z_norm"]
        k = memory["k"] = memory["k"] + 1
        change = U - memory["U_old"]
        beta = self.options["beta"] * (k - 1) / (k + 2)
        if self.options["safeguard"]:
            bound = _MARGIN / (1 + eta) * _bregman_distance(U, -change, Z_norm)
            while beta > 0 and _bregman_distance(U + beta * change, -beta * change, Z_norm) > bound:
                beta *= _SHRINK
        U_bar = U.add(change, alpha=beta)
        misfit = U_bar @ (U_bar.T @ U_bar) - Latent.at(self.sweep, point.theta).right(U_bar.T)
        size = _squared_spectral_norm if self.options.get("spectral") else squared_norm
        G = (6 * size(U_bar) + 2 * Z_norm) * U_bar - 2 * eta * misfit
        t = cubic_root(self.scaled_l2 * eta + 2 * Z_norm, 6 * size(G))
        memory["U_old"], U = U, G / (t or 1.0)
        return self._visit(Factors(U, U.T, point.theta.offset))

    def _visit(self, theta: Factors) -> Point:
        U = theta.W
        residual = self.sweep(theta, right=U)
        # ‖Z‖² = ‖UUᵀ - E‖², expanded so that Z need not exist.
        square = (
            squared_norm(U.T @ U) - 2 * float((U * residual.right).sum()) + residual.latent_loss
        )
        self.memory["Z_norm"] = math.sqrt(max(square, 0.0))
        return self.measure(theta, residual)


def cubic_root(a: float, c: float) -> float:
    """The largest root of t³ - at² - c, for a, c ≥ 0."""
    unit = max(a, math.cbrt(c))
    if not unit:
        return 0.0
    third, half = a / unit / 3, c / unit / unit / unit / 2
    # Cardano's formula, arranged so that every term is positive.
    root = math.cbrt(third**3 + half + math.sqrt(half * (2 * third**3 + half)))
    return unit * (third + root + third * third / root)


def _squared_spectral_norm(thin: Tensor) -> float:
    return float(eigh(thin.T @ thin)[0][-1])


def _bregman_distance(base: Tensor, step: Tensor, Z_norm: float) -> float:
    """D_ψ(base + step, base) for ψ(U) = 1.5‖U‖⁴ + ‖Z‖‖U‖², without cancellation."""
    length = squared_norm(step)
    growth = 2 * float((base * step).sum()) + length
    return 1.5 * (2 * squared_norm(base) * length + growth**2) + Z_norm * length

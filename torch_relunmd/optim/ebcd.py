"""Extrapolated block coordinate descent."""

from __future__ import annotations

from .. import checks
from ..kernels import Factors
from ..linalg import sharded_qr
from ..models import ReLUNMD
from ..target import Matrix, Target
from .base import Point
from .bcd import BCD, BCDMemory
from .updates.latent import Latent, alternate


class EBCDMemory(BCDMemory):
    alpha: float
    mu: float


class EBCD(BCD):
    """BCD on Z_α = αZ + (1 - α)Θ, with α adapted as it goes (Gillis, Porcelli and Seraghiti).

    A step that does not lower the latent loss is undone.

    Args:
        mu: The first increment of α.
        alpha_max: On reaching this, α returns to 1.
        slow_ratio: α grows when a step leaves more than this share of the residual.
    """

    memory: EBCDMemory

    def __init__(
        self,
        model: ReLUNMD,
        X: Matrix | Target,
        *,
        mask: Matrix | None = None,
        l2: float = 0.0,
        mu: float = 0.3,
        alpha_max: float = 4.0,
        slow_ratio: float = 0.8,
    ) -> None:
        super().__init__(model, X, mask=mask, l2=l2)
        self.add_options(
            mu=checks.real_number(mu, "mu", 0),
            alpha_max=checks.real_number(alpha_max, "alpha_max", 1),
            slow_ratio=checks.real_number(slow_ratio, "slow_ratio", 0, 1),
        )

    def start(self, theta: Factors) -> Point:
        self.memory.update({"alpha": 1.0, "mu": self.options["mu"]})
        return super().start(theta)

    def advance(self, point: Point) -> Point:
        memory, before = self.memory, self.memory.copy()
        alpha = memory["alpha"]
        Z = self._latent(point, alpha)
        trial = self._visit(self._with_best_offset(self._fit(Z), Z))
        if not trial.latent_objective < point.latent_objective:
            memory.update(before)
            memory["alpha"] = 1.0
            return point
        if trial.latent_objective > self.options["slow_ratio"] ** 2 * point.latent_objective:
            memory["mu"] = max(memory["mu"], (alpha - 1) / 4)
            alpha += memory["mu"]
            memory["alpha"] = alpha if alpha < self.options["alpha_max"] else 1.0
        return trial

    def _fit(self, Z: Latent) -> Factors:
        # Least squares gives the same product, and respects a frozen factor and the penalty.
        if (
            self.scaled_l2
            or not (self.free.W and self.free.H)
            or len(Z.H) > self.target.whole_shape[0]
        ):
            return alternate(Z, Z.theta, self.free, self.scaled_l2)
        # Householder QR completes the basis where rank was lost, so that it can return.
        W, _ = sharded_qr(Z.right(Z.H), self._shards)
        return Factors(W, Z.left(W), Z.theta.offset)

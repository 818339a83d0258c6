"""Block coordinate descent with fixed momentum."""

from __future__ import annotations

from .. import checks
from ..kernels import Factors
from ..models import ReLUNMD
from ..target import Matrix, Target
from .base import Point, Solver
from .updates.latent import alternate
from .updates.momentum import Momentum, MomentumMemory, momentum_in


class ThreeBlock(Solver):
    """BCD with momentum on Z and Θ (Seraghiti, Awari, Vandaele, Porcelli and Gillis).

    Args:
        beta: The momentum.
        exact: True follows the paper exactly, and holds two dense m×n matrices. False needs only
            the memory of the factors, and follows it closely. The default is True up to 2²⁴
            entries.
    """

    learns_offset = False
    takes_ceiling = True

    memory: MomentumMemory

    def __init__(
        self,
        model: ReLUNMD,
        X: Matrix | Target,
        *,
        mask: Matrix | None = None,
        l2: float = 0.0,
        beta: float = 0.7,
        exact: bool | None = None,
    ) -> None:
        super().__init__(model, X, mask=mask, l2=l2)
        self.add_options(beta=checks.real_number(beta, "beta", 0, 1), exact=exact)

    @property
    def _momentum(self) -> Momentum:
        return momentum_in(
            self.memory, self.target, self.sweep, self.options["exact"], self._objective.link
        )

    def start(self, theta: Factors) -> Point:
        self._momentum.reset(theta)
        return super().start(theta)

    def advance(self, point: Point) -> Point:
        return self._extrapolated_step(point.theta, self.options["beta"])

    def _extrapolated_step(self, theta: Factors, beta: float, factor_beta: float = 0.0) -> Point:
        momentum = self._momentum
        Z = momentum.latent(theta, beta)
        theta = alternate(Z, theta, self.free, self.scaled_l2 * Z.alpha, factor_beta)
        momentum.push(theta, beta)
        return self.measure(theta)

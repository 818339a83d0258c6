"""Ridge least squares with momentum of both signs."""

from __future__ import annotations

from .. import checks
from ..kernels import Factors
from ..models import ReLUNMD
from ..target import Matrix, Target
from .base import Point
from .base.point import StoredPoint
from .three_block import ThreeBlock
from .updates.momentum import MomentumMemory

_BLOW_UP, _CUT = 4.0, 0.95


class TikhonovMemory(MomentumMemory):
    beta_share: float  # what is left of β after the blow-ups so far
    lowest: StoredPoint


class Tikhonov(ThreeBlock):
    """NMD-T (Wang, Cui and Han): ``ThreeBlock`` with a ridge, and momentum on the factors too.

    The published β = 0.95 is unstable on some matrices. So where the paper's iteration would reach
    four times its lowest loss, this one returns to that point and goes on with 0.95β.

    Args:
        l2: The paper's λ, which it sets to 1e-4.
        beta: The momentum on Z and Θ.
        factor_beta: The momentum on W and H.
    """

    memory: TikhonovMemory

    def __init__(
        self,
        model: ReLUNMD,
        X: Matrix | Target,
        *,
        mask: Matrix | None = None,
        l2: float = 0.0,
        beta: float = 0.95,
        factor_beta: float = -0.05,
        exact: bool | None = None,
    ) -> None:
        super().__init__(model, X, mask=mask, l2=l2, beta=beta, exact=exact)
        self.add_options(factor_beta=checks.real_number(factor_beta, "factor_beta", -1, 1))

    def start(self, theta: Factors) -> Point:
        point = super().start(theta)
        self.memory.update({"beta_share": 1.0, "lowest": point.as_list()})
        return point

    def advance(self, point: Point) -> Point:
        memory, lowest = self.memory, Point.from_list(self.memory["lowest"])
        beta = self.options["beta"] * memory["beta_share"]
        point = self._extrapolated_step(point.theta, beta, self.options["factor_beta"])
        if point.latent_objective < lowest.latent_objective:
            memory["lowest"] = point.as_list()
        elif not point.latent_objective <= _BLOW_UP * lowest.latent_objective:
            memory["beta_share"] *= _CUT
            self._momentum.reset(lowest.theta)
            return lowest
        return point

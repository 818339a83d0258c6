"""The naive solver with adaptive momentum."""

from __future__ import annotations

from .. import checks
from ..kernels import Factors
from ..models import ReLUNMD
from ..target import Matrix, Target
from .base import Point
from .naive import Naive, NaiveMemory
from .updates.momentum import Momentum, MomentumMemory, momentum_in

_GROWTH, _CAP_GROWTH, _CUT = 1.1, 1.05, 0.4


class ANMDMemory(NaiveMemory, MomentumMemory):
    beta: float
    good_beta: float  # the last β that lowered the loss
    cap: float


class ANMD(Naive):
    """``Naive`` with momentum on Z and Θ (Seraghiti, Awari, Vandaele, Porcelli and Gillis).

    β grows while the latent loss falls. A step that raises it is undone, with its momentum.

    Args:
        beta: The first β.
        exact: As in ``ThreeBlock``.
    """

    memory: ANMDMemory

    def __init__(
        self,
        model: ReLUNMD,
        X: Matrix | Target,
        *,
        mask: Matrix | None = None,
        l2: float = 0.0,
        svd_iterations: int = 1,
        beta: float = 0.7,
        exact: bool | None = None,
    ) -> None:
        super().__init__(model, X, mask=mask, l2=l2, svd_iterations=svd_iterations)
        self.add_options(beta=checks.real_number(beta, "beta", 0, 1), exact=exact)

    @property
    def _momentum(self) -> Momentum:
        return momentum_in(
            self.memory, self.target, self.sweep, self.options["exact"], self._objective.link
        )

    def start(self, theta: Factors) -> Point:
        beta = self.options["beta"]
        self.memory.update({"beta": beta, "good_beta": beta, "cap": 1.0})
        self._momentum.reset(theta)
        return super().start(theta)

    def advance(self, point: Point) -> Point:
        memory, momentum = self.memory, self._momentum
        beta, cap = memory["beta"], memory["cap"]
        trial = self.measure(self._truncated(momentum.latent(point.theta, beta), point.theta))
        if trial.latent_objective < point.latent_objective:
            momentum.push(trial.theta, beta)
            memory["good_beta"], memory["beta"] = beta, min(cap, _GROWTH * beta)
            memory["cap"] = min(1, _CAP_GROWTH * cap)
            return trial
        momentum.reset(point.theta)
        memory.update({"beta": _CUT * beta, "cap": memory["good_beta"]})
        return point

"""The naive solver with adaptive momentum."""

from __future__ import annotations

from .. import checks
from ..kernels import Factors
from ..models import ReLUNMD
from ..target import Matrix, Target
from .base import Point
from .naive import Naive
from .updates.momentum import Momentum, momentum_in

_GROWTH, _CAP_GROWTH, _CUT = 1.1, 1.05, 0.4


class ANMD(Naive):
    """``Naive`` with momentum on Z and Θ (Seraghiti, Awari, Vandaele, Porcelli and Gillis).

    β grows while the latent loss falls. A step that raises it is undone, with its momentum.

    Args:
        beta: The first β.
        exact: As in ``ThreeBlock``.
    """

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
        self._add_options(beta=checks.real_number(beta, "beta", 0, 1), exact=exact)

    @property
    def _momentum(self) -> Momentum:
        return momentum_in(self._state, self._target, self._sweep, self._options["exact"])

    def _start(self, theta: Factors) -> Point:
        beta = self._options["beta"]
        self._state.update(beta=beta, good_beta=beta, cap=1.0)
        self._momentum.reset(theta)
        return super()._start(theta)

    def _advance(self, point: Point) -> Point:
        state, momentum = self._state, self._momentum
        beta, cap = state["beta"], state["cap"]
        trial = self._measure(self._truncated(momentum.latent(point.theta, beta), point.theta))
        if trial.latent_objective < point.latent_objective:
            momentum.push(trial.theta, beta)
            state.update(
                good_beta=beta, beta=min(cap, _GROWTH * beta), cap=min(1, _CAP_GROWTH * cap)
            )
            return trial
        momentum.reset(point.theta)
        state.update(beta=_CUT * beta, cap=state["good_beta"])
        return point

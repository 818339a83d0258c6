"""Alternating projection, the naive solver."""

from __future__ import annotations

import torch

from .. import checks
from ..kernels import Factors
from ..models import ReLUNMD
from ..models.base import gaussian, seeded_generator
from ..target import Matrix, Target
from .base import Point, Solver
from .updates.latent import SPARE_VECTORS, Implicit, Latent, alternate, subspace_iteration


class Naive(Solver):
    """Project Z; take its truncated SVD as Θ (Saul).

    The SVD is a subspace iteration on the implicit Z that starts from the last step's subspace.

    Args:
        svd_iterations: Subspace iterations in each step.
    """

    _learns_offset = False

    def __init__(
        self,
        model: ReLUNMD,
        X: Matrix | Target,
        *,
        mask: Matrix | None = None,
        l2: float = 0.0,
        svd_iterations: int = 1,
    ) -> None:
        super().__init__(model, X, mask=mask, l2=l2)
        self._add_options(svd_iterations=checks.whole_number(svd_iterations, "svd_iterations", 1))

    def _start(self, theta: Factors) -> Point:
        rank, n = theta.H.shape
        spare = max(0, min(SPARE_VECTORS, min(self._target.shape) - rank))
        extra = gaussian((spare, n), theta.H, seeded_generator(0))
        self._state["basis"] = torch.cat([theta.H, extra])
        return super()._start(theta)

    def _advance(self, point: Point) -> Point:
        return self._measure(self._truncated(Latent.at(self._sweep, point.theta), point.theta))

    def _truncated(self, Z: Implicit, theta: Factors) -> Factors:
        """The best fit to Z of theta's rank; with a factor frozen, that is least squares."""
        rank, l2 = len(theta.H), self._l2 * Z.alpha
        if not (self._free.W and self._free.H) or rank > min(self._target.shape):
            return alternate(Z, theta, self._free, l2)
        U, values, Vh = subspace_iteration(Z, self._state["basis"], self._options["svd_iterations"])
        self._state["basis"] = Vh
        root = (values[:rank] - l2).relu().sqrt()
        return Factors(U[:, :rank] * root, root[:, None] * Vh[:rank], theta.offset)

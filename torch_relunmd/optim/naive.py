"""Alternating projection, the naive solver."""

from __future__ import annotations

from typing import TypedDict

import torch
from torch import Tensor

from .. import checks
from ..kernels import Factors
from ..linalg import SPARE_VECTORS, subspace_iteration
from ..models import ReLUNMD
from ..models.base import gaussian, seeded_generator
from ..target import Matrix, Target
from .base import Point, Solver
from .updates.latent import Implicit, Latent, alternate


class NaiveMemory(TypedDict):
    basis: Tensor  # the leading right singular vectors of the last Z, with some to spare


class Naive(Solver):
    """Project Z; take its truncated SVD as Θ (Saul).

    The SVD is a subspace iteration on the implicit Z that starts from the last step's subspace.

    Args:
        svd_iterations: Subspace iterations in each step.
    """

    learns_offset = False
    takes_ceiling = True

    memory: NaiveMemory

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
        self.add_options(svd_iterations=checks.whole_number(svd_iterations, "svd_iterations", 1))

    def start(self, theta: Factors) -> Point:
        rank, n = theta.H.shape
        spare = max(0, min(SPARE_VECTORS, min(self.target.shape) - rank))
        extra = gaussian((spare, n), theta.H, seeded_generator(0))
        self.memory["basis"] = torch.cat([theta.H, extra])
        return super().start(theta)

    def advance(self, point: Point) -> Point:
        return self.measure(self._truncated(Latent.at(self.sweep, point.theta), point.theta))

    def _truncated(self, Z: Implicit, theta: Factors) -> Factors:
        """The best fit to Z of theta's rank; with a factor frozen, that is least squares."""
        rank, l2 = len(theta.H), self.scaled_l2 * Z.alpha
        if not (self.free.W and self.free.H) or rank > min(self.target.shape):
            return alternate(Z, theta, self.free, l2)
        U, values, Vh = subspace_iteration(Z, self.memory["basis"], self.options["svd_iterations"])
        self.memory["basis"] = Vh
        root = (values[:rank] - l2).relu().sqrt()
        return Factors(U[:, :rank] * root, root[:, None] * Vh[:rank], theta.offset)

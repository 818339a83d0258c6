"""Block coordinate descent."""

from __future__ import annotations

from typing import TypedDict

from torch import Tensor

from ..kernels import Factors
from ..linalg import entry_sum
from .base import Point, Solver
from .updates.latent import Latent, alternate


class BCDMemory(TypedDict):
    E_right: Tensor  # E @ H.T at the present point
    E_total: float  # the sum of E there


class BCD(Solver):
    """Project Z; then fit W, H and a learned offset in turn by least squares.

    The latent loss never rises. Arguments are those of ``Solver``.
    """

    takes_ceiling = True
    takes_shards = True

    memory: BCDMemory

    def start(self, theta: Factors) -> Point:
        return self._visit(theta)

    def advance(self, point: Point) -> Point:
        Z = self._latent(point)
        theta = alternate(Z, Z.theta, self.free, self.scaled_l2)
        return self._visit(self._with_best_offset(theta, Z))

    def _visit(self, theta: Factors) -> Point:
        """Measure ``theta``, and keep what the same pass can give of the next step."""
        residual = self.sweep(theta, right=theta.H.T, total=self.free.offset)
        self.memory.update({"E_right": residual.right, "E_total": residual.total})
        return self.measure(theta, residual)

    def _latent(self, point: Point, alpha: float = 1.0) -> Latent:
        return Latent.at(self.sweep, point.theta, alpha, self.memory["E_right"], self._shards)

    def _with_best_offset(self, theta: Factors, Z: Latent) -> Factors:
        if not self.free.offset:
            return theta
        fallen = self._shards.total(entry_sum(Z.W, Z.H) - entry_sum(*theta[:2]))
        excess = fallen - Z.alpha * self.memory["E_total"]
        m, n = self.target.whole_shape
        return theta._replace(offset=self.target.rounded(theta.offset + excess / (m * n)))

"""Block coordinate descent."""

from __future__ import annotations

from ..kernels import Factors
from .base import Point, Solver
from .updates.algebra import entry_sum
from .updates.latent import Latent, alternate


class BCD(Solver):
    """Project Z; then fit W, H and a learned offset in turn by least squares.

    The latent loss never rises. Arguments are those of ``Solver``.
    """

    _takes_shards = True

    def _start(self, theta: Factors) -> Point:
        return self._visit(theta)

    def _advance(self, point: Point) -> Point:
        Z = self._latent(point)
        return self._visit(self._with_best_offset(alternate(Z, Z.theta, self._free, self._l2), Z))

    def _visit(self, theta: Factors) -> Point:
        """Measure ``theta``, and keep what the same pass can give of the next step."""
        residual = self._sweep(theta, right=theta.H.T, total=self._free.offset)
        self._state.update(E_right=residual.right, E_total=residual.total)
        return self._point_from(theta, residual)

    def _latent(self, point: Point, alpha: float = 1.0) -> Latent:
        return Latent.at(self._sweep, point.theta, alpha, self._state["E_right"], self._shards)

    def _with_best_offset(self, theta: Factors, Z: Latent) -> Factors:
        if not self._free.offset:
            return theta
        fallen = self._shards.total(entry_sum(Z.W, Z.H) - entry_sum(*theta[:2]))
        excess = fallen - Z.alpha * self._state["E_total"]
        m, n = self._target.whole_shape
        return theta._replace(offset=self._rounded(theta.offset + excess / (m * n)))

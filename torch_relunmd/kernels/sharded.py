"""The residual pass over a matrix whose rows lie on several processes."""

from __future__ import annotations

from typing import Any

from ..target import Shards
from .interface import Factors, Residual, ResidualPass


class ShardedPass:
    """E @ right is each process's own; the sums and left @ E are added up over all."""

    def __init__(self, own_rows: ResidualPass, shards: Shards) -> None:
        self._own_rows, self._shards = own_rows, shards

    def __call__(self, theta: Factors, **wanted: Any) -> Residual:
        return self._added_up(self._own_rows(theta, **wanted), self._shards.sum_with)

    def own_columns(self, theta: Factors, **wanted: Any) -> Residual:
        return self._added_up(self._own_rows(theta, **wanted), self._shards.own_sum_with)

    @staticmethod
    def _added_up(part: Residual, add_up: Any) -> Residual:
        left, sums = add_up(part.left.t(), part._sums)
        return Residual._of(sums, part.right, left.t())


def own_columns(sweep: ResidualPass) -> ResidualPass:
    """The pass whose left @ E has only this process's share of the columns, at half the traffic."""
    return sweep.own_columns if isinstance(sweep, ShardedPass) else sweep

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
        own = self._own_rows(theta, **wanted)
        left, (latent_loss, true_loss, total) = self._shards.sum_with(own.left.t(), own[:3])
        return Residual(latent_loss, true_loss, total, own.right, left.t())

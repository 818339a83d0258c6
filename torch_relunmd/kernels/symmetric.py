"""The residual pass for symmetric X and Θ, at half the work."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from ..linalg import Reading
from ..target.symmetry import SymmetricParts
from .interface import Factors, Residual, ResidualPass, around
from .objective import Objective


class SymmetricPass:
    """E = T + Tᵀ + D, where a pass gives the upper triangle T and the diagonal D is cheap."""

    def __init__(
        self, upper: ResidualPass, parts: SymmetricParts, objective: Objective, diagonal: bool
    ) -> None:
        self._upper, self._parts, self._objective = upper, parts, objective
        self._counts = parts.diagonal_known & diagonal

    def around(self, theta: Factors) -> SymmetricPass | None:
        if (upper := around(self._upper, theta)) is None:
            return None
        local = copy.copy(self)
        local._upper = upper
        return local

    def __call__(
        self,
        theta: Factors,
        *,
        right: Tensor | None = None,
        left: Tensor | None = None,
        total: bool = False,
        leak: float = 1.0,
        pattern: bool = False,
    ) -> Residual:
        # left @ E = (E @ left.T).T, so one product serves both.
        wanted = [
            operand for operand in (right, None if left is None else left.T) if operand is not None
        ]
        V = torch.cat(wanted, dim=1) if len(wanted) > 1 else next(iter(wanted), None)
        (W, H, offset), parts = theta, self._parts
        costs = self._objective.costs(
            (W * H.T).sum(1).add_(offset),
            offset,
            parts.diagonal,
            parts.diagonal_weights,
            leak,
            pattern,
        )
        on_diagonal = torch.stack(costs).mul_(self._counts)
        reading = Reading(on_diagonal[:4].sum(1))
        half = self._upper(
            theta, right=V, left=None if V is None else V.T, total=total, leak=leak, pattern=pattern
        )
        sums = [2 * off + on for off, on in zip(half._sums, reading.values(), strict=True)]
        product, split = half.right, 0 if right is None else right.shape[1]
        if V is not None:
            product.add_(half.left.T).addcmul_(on_diagonal[4, :, None], V)
        return Residual._of(sums, product[..., :split], product[..., split:].t())

"""The residual pass for symmetric X and Θ, at half the work."""

from __future__ import annotations

import torch
from torch import Tensor

from ..linalg import Reading
from .dense_rows import misses
from .interface import Factors, Residual, ResidualPass, around


class SymmetricPass:
    """E = T + Tᵀ + D, where a pass gives the upper triangle T and the diagonal D is cheap."""

    def __init__(
        self, upper: ResidualPass, diagonal: Tensor, diagonal_counts: Tensor, ceiling: float
    ) -> None:
        self._upper, self._ceiling = upper, ceiling
        self._diagonal = diagonal
        self._counts = diagonal_counts

    def around(self, theta: Factors) -> SymmetricPass | None:
        upper = around(self._upper, theta)
        if upper is None:
            return None
        return SymmetricPass(upper, self._diagonal, self._counts, self._ceiling)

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
        on_diagonal = (theta.W * theta.H.T).sum(1).add_(theta.offset)
        found = misses(on_diagonal, self._diagonal, self._ceiling, leak)
        latent, true, D = (own * self._counts for own in found)
        if pattern:
            D.ne_(0)
        reading = Reading(torch.stack([latent.dot(latent), true.dot(true), D.sum()]))
        half = self._upper(
            theta, right=V, left=None if V is None else V.T, total=total, leak=leak, pattern=pattern
        )
        sums, product = reading.values(), half.right
        if V is not None:
            product.add_(half.left.T).addcmul_(D[:, None], V)
        split = 0 if right is None else right.shape[1]
        return Residual(
            2 * half.latent_loss + sums[0],
            2 * half.true_loss + sums[1],
            2 * half.total + sums[2],
            product[..., :split],
            product[..., split:].t(),
        )

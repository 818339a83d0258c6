"""What a solver asks of the residual pass, and what it gets back."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from ..target import Mask, SparseRows


class Entries(NamedTuple):
    """What a back end sweeps."""

    nonzeros: SparseRows
    mask: Mask | None
    upper: bool = False  # whether only the entries above the diagonal count
    ceiling: float = math.inf  # in scaled units; no entry is above it


class Factors(NamedTuple):
    """Θ = WH + offset.

    Attributes:
        W: (m, r).
        H: (r, n); Wᵀ for a symmetric model.
        offset: A plain number.
    """

    W: Tensor
    H: Tensor
    offset: float = 0.0

    def rescaled(self, factor: float) -> Factors:
        """The factors of ``factor`` · Θ."""
        root = factor**0.5
        return Factors(self.W * root, self.H * root, self.offset * factor)


class Residual(NamedTuple):
    """What one pass learns of E = Θ - Z, in the target's scaled units.

    Attributes:
        latent_loss: ‖E‖².
        true_loss: ‖max(0, Θ) - X‖², with Θ cut off at the ceiling if there is one.
        total: The sum of E, if it was asked for.
        right: E @ right, if it was asked for.
        left: left @ E, if it was asked for.
    """

    latent_loss: float
    true_loss: float
    total: float
    right: Tensor
    left: Tensor


class ResidualPass(Protocol):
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
        """Sweep the matrix once.

        Args:
            theta: Where to take the residual.
            right: (n, k), to get E @ right.
            left: (k, m), to get left @ E.
            total: Whether to sum E.
            leak: The weight of E where X > 0 > Θ, or X < ceiling < Θ. Twice E is then the gradient
                in Θ of leak · latent loss + (1 - leak) · true loss.
            pattern: Use 1 for every nonzero of E in the products and the total.
        """


def check_operands(
    entries: Entries, W: Tensor, H: Tensor, right: Tensor | None, left: Tensor | None
) -> None:
    """A compiled kernel trusts its pointers, so a mismatch must stop before it."""
    (m, n), like, rank = entries.nonzeros.shape, entries.nonzeros.values, W.shape[1]
    dtype, device = like.dtype, like.device
    for own, height, width in (W, m, rank), (H, rank, n), (right, n, None), (left, None, m):
        if own is not None:
            shape = height or own.shape[0], width or own.shape[1]
            if own.shape != shape or own.dtype != dtype or own.device != device:
                raise ValueError(
                    f"The target needs a {shape} {dtype} factor on {device}, but got a "
                    f"{tuple(own.shape)} {own.dtype} one on {own.device}."
                )


@runtime_checkable
class Localisable(Protocol):
    def around(self, theta: Factors) -> ResidualPass | None:
        """A pass that visits only X's nonzeros and the entries near or above zero at ``theta``.

        It is exact there, and nearly so close by. None if too many entries are positive.
        """


class FlatGradient(Protocol):
    def __call__(self, theta: Factors, leak: float, out: Tensor) -> tuple[float, float]:
        """Fill ``out`` with E @ H.T, E.T @ W and, if it has room, the total. Give both losses."""


def flat_gradient(sweep: ResidualPass) -> FlatGradient | None:
    """A back end's short way to the commonest pass, if it has one."""
    return getattr(sweep, "flat_gradient", None)


def around(sweep: ResidualPass, theta: Factors) -> ResidualPass | None:
    """``sweep.around(theta)``; None for a back end that always visits every entry."""
    return sweep.around(theta) if isinstance(sweep, Localisable) else None

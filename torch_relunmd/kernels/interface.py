"""What a solver asks of the residual pass, and what it gets back."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from ..target import Mask, SparseRows
from .objective import Objective


class Entries(NamedTuple):
    """What a back end sweeps."""

    nonzeros: SparseRows
    mask: Mask | None
    objective: Objective = Objective()  # in scaled units
    upper: bool = False  # whether only the entries above the diagonal count


class Visits(Enum):
    """Which entries a back end looks at."""

    NEEDED = auto()  # it may skip those that it knows to add nothing
    ONCE = auto()  # the same for a single pass, which a search for what to skip would not repay
    NONZEROS = auto()  # as if the zeros were unknown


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

    def _flat(self) -> Factors:
        """Θ = offset, at which a pass costs no more than X's nonzeros do."""
        W, H, offset = self
        return Factors(W.new_zeros(len(W), 1), W.new_zeros(1, H.shape[1]), offset)


class WithSquaredError:
    """For tuples that users unpack, and that therefore cannot grow by a field."""

    true_loss: float
    _squared_error: float | None = None

    @property
    def squared_error(self) -> float:
        """‖model() - X‖², whatever the loss and the weights are."""
        return self.true_loss if self._squared_error is None else self._squared_error


class _Residual(NamedTuple):
    latent_loss: float
    true_loss: float
    total: float
    right: Tensor
    left: Tensor


class Residual(_Residual, WithSquaredError):
    """What one pass learns of E, in the target's scaled units. For squares, E = Θ - Z.

    Attributes:
        latent_loss: For squares, ‖E‖².
        true_loss: The loss of the model's own entries; for squares, ‖model() - X‖².
        total: The sum of E, if it was asked for.
        right: E @ right, if it was asked for.
        left: left @ E, if it was asked for.
    """

    @classmethod
    def _of(cls, sums: Sequence[float], right: Tensor, left: Tensor) -> Residual:
        residual = cls(sums[0], sums[1], sums[2], right, left)
        residual._squared_error = sums[3]
        return residual

    @property
    def _sums(self) -> tuple[float, ...]:
        return *self[:3], self.squared_error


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
            leak: Twice E is the gradient in Θ of leak · latent loss + (1 - leak) · true loss.
            pattern: For each nonzero of E, use the loss's curvature there; for squares, 1.
        """


def check_operands(
    entries: Entries, W: Tensor, H: Tensor, right: Tensor | None, left: Tensor | None
) -> None:
    """A compiled kernel trusts its pointers, so a mismatch must stop before it."""
    (m, n), like, rank = entries.nonzeros.shape, entries.nonzeros.values, W.shape[1]
    dtype, device = like.dtype, like.device
    for operand, height, width in (W, m, rank), (H, rank, n), (right, n, None), (left, None, m):
        if operand is not None:
            shape = height or operand.shape[0], width or operand.shape[1]
            if operand.shape != shape or operand.dtype != dtype or operand.device != device:
                raise ValueError(
                    f"The target needs a {shape} {dtype} factor on {device}, but got a "
                    f"{tuple(operand.shape)} {operand.dtype} one on {operand.device}."
                )


@runtime_checkable
class Localisable(Protocol):
    def around(self, theta: Factors) -> ResidualPass | None:
        """A pass that visits only X's nonzeros and the entries near or above zero at ``theta``.

        It is exact there, and nearly so close by. None if too many entries are positive.
        """


class FlatGradient(Protocol):
    def __call__(self, theta: Factors, leak: float, out: Tensor) -> Sequence[float]:
        """Fill ``out`` with E @ H.T, E.T @ W and, if it has room, the total. Give the sums."""


def flat_gradient(sweep: ResidualPass) -> FlatGradient | None:
    """A back end's short way to the commonest pass, if it has one."""
    return getattr(sweep, "flat_gradient", None)


def around(sweep: ResidualPass, theta: Factors) -> ResidualPass | None:
    """``sweep.around(theta)``; None for a back end that always visits every entry."""
    return sweep.around(theta) if isinstance(sweep, Localisable) else None

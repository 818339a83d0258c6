"""What a solver's hooks take and give."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

from ...kernels import Factors
from ...kernels.interface import WithSquaredError

# W, H, the offset and the losses. Torch cannot load a named tuple into an optimizer's state.
StoredPoint: TypeAlias = list[Any]


class Free(NamedTuple):
    """Which parts of Θ may move.

    Attributes:
        W: False if W, or a symmetric model's U, has ``requires_grad=False``.
        H: The same for H.
        offset: True if the offset is learned.
    """

    W: bool
    H: bool
    offset: bool


class _Point(NamedTuple):
    theta: Factors
    latent_loss: float
    true_loss: float
    penalty: float


class Point(_Point, WithSquaredError):
    """Factors and their losses, in the target's scaled units. Never change its tensors in place.

    Attributes:
        theta: The factors.
        latent_loss: For squares, ‖Θ - Z‖².
        true_loss: For squares, ‖max(0, Θ) - X‖².
        penalty: The l2 term.
    """

    _is_estimate = False  # whether the losses are from a sample of X's zeros

    @classmethod
    def from_list(cls, stored: StoredPoint) -> Point:
        """The point that ``as_list`` made into ``stored``."""
        point = cls(Factors(*stored[:3]), *stored[3:6])
        point._squared_error = stored[6] if stored[6:] else None
        point._is_estimate = any(stored[7:])
        return point

    def as_list(self) -> StoredPoint:
        """A form that a solver can keep in its ``memory``."""
        return [*self.theta, *self[1:], self.squared_error, *[True] * self._is_estimate]

    @property
    def latent_objective(self) -> float:
        """The latent loss plus the penalty."""
        return self.latent_loss + self.penalty

    @property
    def true_objective(self) -> float:
        """The true loss plus the penalty."""
        return self.true_loss + self.penalty

"""Every loss: what it costs to give one number where X has another."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .. import checks
from ..target import Target


class Loss:
    """What a miss costs. To add a loss, subclass this and write ``cost``.

    Its attributes are saved with a model, so they should be plain numbers.
    """

    def cost(self, fitted: Tensor, x: Tensor) -> Tensor:
        """For each entry: 0 where ``fitted`` equals ``x``, and rising to both sides.

        Both are in the units of X, and ``fitted`` may be negative. Autograd finds the slope.
        """
        raise NotImplementedError(f"{type(self).__name__} must define cost(fitted, x).")

    def _with_slope(self, fitted: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The costs, and half their derivatives."""
        with torch.enable_grad():
            variable = fitted.detach().requires_grad_()
            costs = self.cost(variable, x)
            return costs.detach(), torch.autograd.grad(costs.sum(), variable)[0] / 2

    def _at_zeros(self, fitted: Tensor) -> tuple[Tensor, Tensor]:
        """The same for a vector that is nowhere negative, against zeros; the costs are added up."""
        costs, slopes = self._with_slope(fitted, torch.zeros_like(fitted))
        return costs.sum(), slopes.where(fitted != 0, 0)

    def _suited_to(self, target: Target) -> Loss:
        """With every setting that comes from the data. Raises if it cannot measure that."""
        x = target.nonzeros.values[:64] * target.scale
        x = torch.cat([x, x.new_zeros(1)])
        exact, missed = (self.cost(x + miss, x).abs().sum() for miss in (0, target.scale))
        if target.shards.any(not exact <= 1e-5 * missed):
            raise ValueError(
                f"{type(self).__name__}.cost must be 0 where fitted equals x, also where both are "
                "0; subtract what it gives there."
            )
        return self

    def _in_units(self, unit: float) -> Loss:
        """For entries that are divided by ``unit``, and costs by its square."""
        return _InUnits(self, unit)


@dataclass(frozen=True)
class _InUnits(Loss):
    loss: Loss
    unit: float

    def cost(self, fitted: Tensor, x: Tensor) -> Tensor:
        return self.loss.cost(fitted * self.unit, x * self.unit) / self.unit / self.unit


@dataclass(frozen=True)
class Squared(Loss):
    def cost(self, fitted: Tensor, x: Tensor) -> Tensor:
        return (fitted - x).square()

    def _with_slope(self, fitted: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        miss = fitted - x
        return miss.square(), miss

    def _at_zeros(self, fitted: Tensor) -> tuple[Tensor, Tensor]:
        return fitted.dot(fitted), fitted

    def _suited_to(self, target: Target) -> Loss:
        return self

    def _in_units(self, unit: float) -> Loss:
        return self


@dataclass(frozen=True)
class _SquaredWithin(Loss):
    """At a zero of X, this is the square up to ``scale``, and a line beyond.

    Attributes:
        scale: As given; in a fitted model's loss, as found.
    """

    scale: float | None = None
    _share_of_median: ClassVar[float]

    def __post_init__(self) -> None:
        if self.scale is not None:
            object.__setattr__(
                self, "scale", checks.real_number(self.scale, "scale", 0, strict=True)
            )

    @property
    def _knee(self) -> float:
        if self.scale is None:
            raise ValueError(f"This {type(self).__name__} has seen no data; give it a scale.")
        return self.scale

    def _at_zeros(self, fitted: Tensor) -> tuple[Tensor, Tensor]:
        slopes = fitted.clamp(max=self._knee)
        return 2 * slopes.dot(fitted) - slopes.dot(slopes), slopes

    def _suited_to(self, target: Target) -> Loss:
        if self.scale is not None:
            return self
        return type(self)(self._share_of_median * target.median() * target.scale)

    def _in_units(self, unit: float) -> Loss:
        return type(self)(self._knee / unit) if type(self) in COMPILED else _InUnits(self, unit)


class Huber(_SquaredWithin):
    """For outliers: a miss d costs d² up to ``scale``, and scale·(2|d| - scale) beyond.

    Args:
        scale: In the units of X. The default is a quarter of its median nonzero.
    """

    _share_of_median = 0.25

    def cost(self, fitted: Tensor, x: Tensor) -> Tensor:
        return self._with_slope(fitted, x)[0]

    def _with_slope(self, fitted: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        miss = fitted - x
        slopes = miss.clamp(-self._knee, self._knee)
        return slopes * (2 * miss - slopes), slopes


class KL(_SquaredWithin):
    """For counts: 2·scale·(x log(x / fitted) - x + fitted), the Poisson likelihood.

    Below ``scale`` it goes on as a square, so that an entry at or below zero can come up.

    Args:
        scale: In the units of X. The default is a tenth of its median nonzero.
    """

    _share_of_median = 0.1

    def cost(self, fitted: Tensor, x: Tensor) -> Tensor:
        return self._with_slope(fitted, x)[0]

    def _with_slope(self, fitted: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        # The cost is the integral, from x to fitted, of twice the slope.
        knee = self._knee
        high, high_x = fitted.clamp(min=knee), x.clamp(min=knee)
        rise = high - high_x
        logarithm = (rise.abs() / torch.minimum(high, high_x)).log1p() * rise.sign()
        low, low_x = fitted.where(fitted < high, knee) - x, x.clamp(max=knee) - x
        costs = 2 * knee * (rise - x * logarithm) + (low - low_x) * (low + low_x)
        return costs, (fitted - x) * (knee / high)

    def _suited_to(self, target: Target) -> Loss:
        if target.signed:
            raise ValueError(
                'loss="kl" is for counts; the signed model takes "squared" or "huber".'
            )
        return super()._suited_to(target)


# The losses that the compiled back ends know, by their numbers there. Others run in plain torch.
COMPILED: tuple[type[Loss], ...] = Squared, Huber, KL
SQUARED = Squared()


def read_loss(loss: str | Loss) -> Loss:
    named = {kind.__name__.lower(): kind for kind in COMPILED}
    if isinstance(loss, str) and loss in named:
        return named[loss]()
    if not isinstance(loss, Loss):
        raise ValueError(
            f"Unknown loss {loss!r}; use one of {', '.join(named)}, or an instance of optim.Loss."
        )
    return loss


@dataclass(frozen=True)
class _Undefined(Loss):
    """A user's loss, in a program that lacks its class. The model can be used, but not fitted."""

    description: str

    def cost(self, fitted: Tensor, x: Tensor) -> Tensor:
        raise ValueError(
            f"The model was fitted with the loss {self.description}; define that class before you "
            "load the model, or set model.loss."
        )


def described(loss: Loss) -> str:
    """As a file holds it."""
    if isinstance(loss, _Undefined):
        return loss.description
    try:
        return json.dumps([type(loss).__name__, vars(loss)])
    except TypeError as cause:
        raise TypeError(f"To be saved, a loss may hold only plain numbers, but {cause}.") from None


def from_description(description: str) -> Loss:
    """Nothing is imported or called: the class must have been defined."""
    (name, settings), kinds = json.loads(description), [Loss]
    for base in kinds:
        kinds += base.__subclasses__()
    for kind in [*COMPILED, *kinds[::-1]]:
        if kind.__name__ == name:
            loss: Loss = object.__new__(kind)
            vars(loss).update(settings)
            return loss
    return _Undefined(description)

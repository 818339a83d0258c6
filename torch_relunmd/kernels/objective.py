"""What an entry costs: the link, the loss and the weights, put together.

This is the reference. ``native/c/residual/objective.h`` and ``cuda/objective.py`` do the same.

Each entry has two costs. The *true* one is the loss of the model's output. The *latent* one is the
loss of Θ itself, and nothing where Θ is clipped to exactly X: so it has a slope where an entry is
stuck on the wrong side of the link. E is half the slope of leak · latent + (1 - leak) · true.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..target import Target
from .losses import COMPILED, SQUARED, Loss


class Link(NamedTuple):
    """From Θ to the model's entries: a ReLU, perhaps with a ceiling; or a soft threshold."""

    signed: bool = False
    ceiling: float | None = None

    def latent(self, product: Tensor, offset: Tensor | float) -> Tensor:
        """Θ, from entries of WH, which it overwrites. A threshold is no part of it."""
        is_zero = isinstance(offset, float) and not offset
        return product if self.signed or is_zero else product.add_(offset)

    def __call__(self, product: Tensor, offset: Tensor) -> Tensor:
        """The model's entries, from those of WH, which it may overwrite."""
        if self.signed:
            return (product.abs() + offset.clamp(max=0)).relu() * product.detach().sign()
        return self.capped(product.add_(offset).relu_())

    def capped(self, entries: Tensor) -> Tensor:
        return entries if self.ceiling is None else entries.clamp(max=self.ceiling)

    def passes(self, entries: Tensor) -> Tensor:
        """Where the model's ``entries`` are not clipped, and so follow Θ."""
        return entries != 0 if self.ceiling is None else (entries != 0) & (entries < self.ceiling)

    def projected(self, theta: Tensor, x: Tensor) -> Tensor:
        """Z: the numbers nearest to Θ that a ReLU turns into x. NaN marks an unknown entry of x."""
        return theta.where(x.isnan() | self._is_clipped_to(theta, x), x)

    def _is_clipped_to(self, theta: Tensor, x: Tensor) -> Tensor:
        below = (x == 0) & (theta <= 0)
        return below if self.ceiling is None else below | (torch.minimum(x, theta) >= self.ceiling)


class Costs(NamedTuple):
    """Of each entry; or, but for E, of all together."""

    latent: Tensor
    true: Tensor
    total: Tensor  # what E is for Θ, this is for the offset
    squared: Tensor  # the plain squared miss, with no weight
    E: Tensor


class Objective(NamedTuple):
    """What is minimised, but for the weights of X's nonzeros, which come with those."""

    link: Link = Link()
    loss: Loss = SQUARED
    zero_weight: float = 1.0

    def is_squares_on(self, target: Target) -> bool:
        """Whether it is the plain squared error there."""
        return self.loss == SQUARED and self.zero_weight == 1 and not target.is_weighted

    def squared(self) -> Objective:
        return Objective(self.link)

    def suited_to(self, target: Target) -> Objective:
        """With the settings that its loss takes from the data."""
        return self._replace(loss=self.loss._suited_to(target))

    def scaled_for(self, target: Target) -> Objective:
        """In the target's scaled units. Raises if an entry is out of the link's reach."""
        link = self.link
        if link.ceiling is not None:
            link = link._replace(ceiling=target.scaled_ceiling(link.ceiling))
        loss = self.loss._suited_to(target)._in_units(target.scale)
        return Objective(link, loss, self.zero_weight)

    def loss_of_nothing(self, target: Target) -> float:
        """The true loss of a model that is all zeros, or 1. For an objective in scaled units."""
        if self.is_squares_on(target):
            return target.scaled_norm**2
        x, weights = target.nonzeros[3:]
        costs = self.loss._with_slope(torch.zeros_like(x), x)[0]
        return (
            target.shards.total(float((costs if weights is None else costs * weights).sum())) or 1.0
        )

    def stiffness(self, target: Target) -> float:
        """The largest weight. No entry curves more than so many squares do."""
        weights = target.nonzeros.weights
        if weights is None:
            return max(1.0, self.zero_weight)
        largest = float(weights.max()) if len(weights) else 0.0
        return max(*target.shards.each(largest), self.zero_weight) or 1.0

    def numbers(self) -> tuple[int, int, float, float, float] | None:
        """Signed, loss, ceiling, knee and zero weight; None if no compiled back end serves."""
        if (kind := type(self.loss)) not in COMPILED:
            return None
        ceiling, knee = self.link.ceiling or math.inf, getattr(self.loss, "scale", math.inf)
        return int(self.link.signed), COMPILED.index(kind), ceiling, knee, self.zero_weight

    def costs(
        self,
        theta: Tensor,
        offset: float,
        x: Tensor,
        weights: Tensor | None = None,
        leak: float = 1.0,
        pattern: bool = False,
    ) -> Costs:
        """For known entries. With ``pattern``, E holds curvatures: the slope over the miss."""
        link, signs = self.link, None
        if link.signed:  # mirror each entry, so that x is not negative and a ReLU is left
            signs, shift = torch.where(x != 0, x, theta).sign(), min(offset, 0.0)
            theta, x = theta * signs + shift, x.abs()
        fitted = link.capped(theta.relu())
        if link.signed:  # far enough down, the other half of the threshold begins
            fitted -= (2 * shift - theta).relu()
        free = link._is_clipped_to(theta, x)
        latent, latent_slope = self.loss._with_slope(theta.where(~free, x), x)
        true, true_slope = self.loss._with_slope(fitted, x)
        latent_slope, true_slope = latent_slope * ~free, true_slope * link.passes(fitted)
        total = E = torch.lerp(true_slope, latent_slope, leak)
        if pattern:
            total = E = (latent_slope / (theta - x)).nan_to_num(1.0) * (E != 0)
        elif signs is not None:
            total = torch.lerp(true_slope * fitted.sign(), latent_slope, leak) * (offset <= 0)
            E = E * signs
        if weights is not None or self.zero_weight != 1:
            weights = torch.ones_like(x) if weights is None else weights
            weights = weights.where(x != 0, self.zero_weight)
            latent, true, total, E = (part * weights for part in (latent, true, total, E))
        return Costs(latent, true, total, (fitted - x).square(), E)

    def costs_of_zeros(
        self, theta: Tensor, offset: float, leak: float, pattern: bool, total: bool
    ) -> Costs:
        """The sums of ``costs`` for a vector where X is 0, far sooner. ``theta`` is overwritten."""
        link, weight = self.link, self.zero_weight
        signs = theta.sign() if link.signed and not pattern else None
        fitted = above = (theta.abs_().add_(min(offset, 0.0)) if link.signed else theta).relu_()
        true, E = latent, _ = self.loss._at_zeros(above)
        if link.ceiling is not None:
            fitted = link.capped(above)
            true = self.loss._at_zeros(fitted)[0]
            E = E.where(above < link.ceiling, E * (float(leak != 0) if pattern else leak))
        squared = true if self.loss == SQUARED else fitted.dot(fitted)
        if pattern:
            E = E.ne_(0) if self.loss == SQUARED else (E / above).nan_to_num_(0.0)
        if weight != 1:
            latent, true, E = latent * weight, true * weight, E.mul_(weight)
        has_total = total and (signs is None or offset <= 0)
        for_offset = E.sum() if has_total else torch.zeros_like(true)
        return Costs(latent, true, for_offset, squared, E if signs is None else E.mul_(signs))

"""L-BFGS's memory of recent steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .coordinates import Coordinates


class Curvature:
    """Pairs of a step s and the change y of the gradient, in a ring. All data lives in ``state``.

    With the products sᵢ·yⱼ at hand, both loops of the usual recursion run on plain numbers, and
    the long vectors are touched in only four matrix products.
    """

    def __init__(self, state: dict[str, Any], space: Coordinates) -> None:
        self._state, self._dots = state, space.dots

    @staticmethod
    def empty_state(like: Tensor, capacity: int) -> dict[str, Any]:
        # products[j][i] is sᵢ·yⱼ, by slot; it holds where i is no newer than j.
        products: list[list[float]] = [[] for _ in range(capacity)]
        return {"products": products, "seen": 0, "gamma": 0.5, "S": like.new_empty(0)}

    def __len__(self) -> int:
        return min(self.pairs_seen, len(self._state["products"]))

    @property
    def pairs_seen(self) -> int:
        return int(self._state["seen"])

    def forget(self) -> None:
        self._state.update(seen=0, gamma=0.5)

    def learn(self, s: Tensor, y: Tensor, scaled: Callable[[Tensor], Tensor] | None) -> None:
        """Add a pair, if it curves upwards. With ``scaled``, refit the initial Hessian's size."""
        state, capacity = self._state, len(self._state["products"])
        if not len(state["S"]):
            state.update(S=s.new_zeros(capacity, len(s)), Y=s.new_zeros(capacity, len(s)))
        refit = [] if scaled is None else [(y, scaled(y))]
        products = self._dots(*refit, (s, y), (self._filled()[0], y))
        size, sy = products.pop(0) if refit else 0.0, products.pop(0)
        if not sy > torch.finfo(s.dtype).tiny ** 0.75:
            return
        if size > 0:
            state["gamma"] = sy / size
        slot = state["seen"] % capacity
        state["seen"] += 1
        state["S"][slot], state["Y"][slot] = s, y
        products[slot : slot + 1] = [sy]
        state["products"][slot] = products

    def direction(self, gradient: Tensor, scaled: Callable[[Tensor], Tensor]) -> Tensor:
        """Minus the inverse Hessian times ``gradient``; ``scaled`` is the initial one's shape."""
        gamma, products, seen = self._state["gamma"], self._state["products"], self.pairs_seen
        if not seen:
            return scaled(gradient).mul_(-gamma)
        S, Y = self._filled()
        slots = [number % len(products) for number in range(seen - len(self), seen)]
        alpha = self._dots((S, gradient))
        for age in reversed(range(len(slots))):
            j = slots[age]
            alpha[j] /= products[j][j]
            for i in slots[:age]:
                alpha[i] -= alpha[j] * products[j][i]
        step = scaled(torch.addmv(gradient, Y.T, gradient.new_tensor(alpha), alpha=-1))
        along = self._dots((Y, step))
        for age, j in enumerate(slots):
            so_far = gamma * along[j] + sum([alpha[i] * products[j][i] for i in slots[:age]])
            alpha[j] -= so_far / products[j][j]
        return step.addmv_(S.T, gradient.new_tensor(alpha), beta=-gamma, alpha=-1)

    def _filled(self) -> tuple[Tensor, Tensor]:
        S, Y, count = self._state["S"], self._state["Y"], len(self)
        return (S, Y) if count == len(self._state["products"]) else (S[:count], Y[:count])

"""L-BFGS's memory of recent steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...linalg import combination
from .search_space import SearchSpace

Scaled = Callable[[Tensor], Tensor]


class Curvature:
    """Pairs of a step s and the change y of the gradient, oldest first. All data is in ``state``.

    With the products sᵢ·yⱼ at hand, both loops of the usual recursion run on plain numbers. A
    direction then reads each long vector twice, and needs two exchanges between processes.
    """

    def __init__(self, state: dict[str, Any], space: SearchSpace, capacity: int) -> None:
        self._state, self._dots, self._capacity = state, space.dots, capacity

    @staticmethod
    def empty_state() -> dict[str, Any]:
        # products[j][i] is sᵢ·yⱼ for i ≤ j. The newest pair waits for its own until it is needed.
        return {"S": [], "Y": [], "products": [], "seen": 0, "gamma": 0.5}

    def __len__(self) -> int:
        return len(self._state["S"])

    @property
    def pairs_seen(self) -> int:
        return int(self._state["seen"])

    def forget(self) -> None:
        self._state.update(self.empty_state())

    def make_room(self) -> None:
        state = self._state
        if len(self) >= self._capacity:
            del state["S"][0], state["Y"][0]
            state["products"] = [row[1:] for row in state["products"][1:]]

    def learn(self, s: Tensor, y: Tensor) -> None:
        state = self._state
        state["S"].append(s)
        state["Y"].append(y)
        state["seen"] += 1

    def direction(self, gradient: Tensor, scaled: Scaled, refit: bool) -> Tensor:
        """Minus the inverse Hessian times ``gradient``.

        ``scaled`` is the initial one's shape, whose size is renewed if ``refit``.
        """
        alpha = self._along_steps(gradient, scaled if refit else None)
        S, Y, products, gamma = (self._state[key] for key in ("S", "Y", "products", "gamma"))
        if not S:
            return scaled(gradient).mul_(-gamma)
        for j in reversed(range(len(S))):
            alpha[j] /= products[j][j]
            for i in range(j):
                alpha[i] -= alpha[j] * products[j][i]
        step = scaled(combination([gradient, *Y], [1.0, *[-own for own in alpha]]))
        along = self._dots(*[(y, step) for y in Y])
        for j, row in enumerate(products):
            alpha[j] -= (gamma * along[j] + sum([alpha[i] * row[i] for i in range(j)])) / row[j]
        return combination([step, *S], [-gamma, *[-own for own in alpha]])

    def _along_steps(self, gradient: Tensor, scaled: Scaled | None) -> list[float]:
        """Each s·gradient. The same sweep takes in the newest pair, if that curves upwards."""
        state, count = self._state, len(self)
        S, Y = state["S"], state["Y"]
        pairs = [(s, gradient) for s in S]
        if len(state["products"]) == count:
            return self._dots(*pairs) if pairs else []
        y = Y[-1]
        found = self._dots(*pairs, *[(s, y) for s in S], *([(y, scaled(y))] if scaled else []))
        sy = found[2 * count - 1]
        if not sy > torch.finfo(y.dtype).tiny ** 0.75:
            del S[-1], Y[-1]
            state["seen"] -= 1
            return found[: count - 1]
        state["products"].append(found[count : 2 * count])
        if scaled and found[-1] > 0:
            state["gamma"] = sy / found[-1]
        return found[:count]

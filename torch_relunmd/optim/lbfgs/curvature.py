"""L-BFGS's memory of recent steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypedDict

import torch
from torch import Tensor

from ...linalg import combination
from .search_space import SearchSpace

Scaled = Callable[[Tensor], Tensor]


class CurvatureMemory(TypedDict):
    S: list[Tensor]
    Y: list[Tensor]
    # products[j][i] is sᵢ·yⱼ for i ≤ j. The newest pair waits for its own until it is needed.
    products: list[list[float]]
    seen: int  # pairs since it last forgot
    gamma: float  # the size of the initial inverse Hessian


class Curvature:
    """Pairs of a step s and the change y of the gradient, oldest first. All data is in ``memory``.

    With the products sᵢ·yⱼ at hand, both loops of the usual recursion run on plain numbers. A
    direction then reads each stored vector twice, and needs two exchanges between processes.
    """

    def __init__(self, memory: CurvatureMemory, space: SearchSpace, capacity: int) -> None:
        self._memory, self._dots, self._capacity = memory, space.dots, capacity

    @staticmethod
    def empty_memory() -> CurvatureMemory:
        return {"S": [], "Y": [], "products": [], "seen": 0, "gamma": 0.5}

    def __len__(self) -> int:
        return len(self._memory["S"])

    @property
    def pairs_seen(self) -> int:
        return self._memory["seen"]

    def forget(self) -> None:
        self._memory.update(self.empty_memory())

    def make_room(self) -> None:
        memory = self._memory
        if len(self) >= self._capacity:
            del memory["S"][0], memory["Y"][0]
            memory["products"] = [row[1:] for row in memory["products"][1:]]

    def learn(self, s: Tensor, y: Tensor) -> None:
        memory = self._memory
        memory["S"].append(s)
        memory["Y"].append(y)
        memory["seen"] += 1

    def direction(self, gradient: Tensor, scaled: Scaled, refit: bool) -> Tensor:
        """Minus the inverse Hessian times ``gradient``.

        ``scaled`` is the initial one's shape, whose size is renewed if ``refit``.
        """
        alpha = self._along_steps(gradient, scaled if refit else None)
        memory = self._memory
        S, Y, products, gamma = memory["S"], memory["Y"], memory["products"], memory["gamma"]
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
        memory, count = self._memory, len(self)
        S, Y = memory["S"], memory["Y"]
        pairs = [(s, gradient) for s in S]
        if len(memory["products"]) == count:
            return self._dots(*pairs) if pairs else []
        y = Y[-1]
        found = self._dots(*pairs, *[(s, y) for s in S], *([(y, scaled(y))] if scaled else []))
        sy = found[2 * count - 1]
        if not sy > torch.finfo(y.dtype).tiny ** 0.75:
            del S[-1], Y[-1]
            memory["seen"] -= 1
            return found[: count - 1]
        memory["products"].append(found[count : 2 * count])
        if scaled and found[-1] > 0:
            memory["gamma"] = sy / found[-1]
        return found[:count]

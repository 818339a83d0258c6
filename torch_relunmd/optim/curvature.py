"""L-BFGS's memory of recent steps, in the compact form of Byrd, Nocedal and Schnabel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .coordinates import Coordinates


class Curvature:
    """Pairs of a step s and the change y of the gradient, in a ring.

    The two-loop recursion solves with R, the triangle of sᵢ·yⱼ where i is no newer than j. Keeping
    R⁻¹ turns both loops into a few matrix products. All data lives in ``state``.
    """

    def __init__(self, state: dict[str, Any], space: Coordinates) -> None:
        self._state, self._dot, self._dots = state, space.dot, space.dots

    @staticmethod
    def empty_state(like: Tensor, capacity: int) -> dict[str, Any]:
        return {"capacity": capacity, "seen": 0, "gamma": 0.5, "S": like.new_empty(0)}

    def __len__(self) -> int:
        return min(self.pairs_seen, int(self._state["capacity"]))

    @property
    def pairs_seen(self) -> int:
        return int(self._state["seen"])

    def forget(self) -> None:
        self._state.update(seen=0, gamma=0.5)

    def learn(self, s: Tensor, y: Tensor, scaled: Callable[[Tensor], Tensor] | None) -> None:
        """Add a pair, if it curves upwards. With ``scaled``, refit the initial Hessian's size."""
        state, capacity = self._state, self._state["capacity"]
        sy = self._dot(s, y)
        if not sy > torch.finfo(s.dtype).tiny ** 0.75:
            return
        if not state["seen"]:
            state.update(R_inverse=s.new_zeros(capacity, capacity), sy=s.new_zeros(capacity))
            if not len(state["S"]):
                state.update(S=s.new_zeros(capacity, len(s)), Y=s.new_zeros(capacity, len(s)))
        if scaled is not None and (size := self._dot(y, scaled(y))) > 0:
            state["gamma"] = sy / size
        slot = state["seen"] % capacity
        state["seen"] += 1
        S, Y, R_inverse, all_sy = self._filled()
        S[slot], Y[slot], all_sy[slot] = s, y, sy
        R_inverse[slot] = 0  # the oldest pair's column holds only its diagonal entry
        column = R_inverse.mv(self._dots(S, y)).mul_(-1 / sy)
        column[slot] = 1 / sy
        R_inverse[:, slot] = column

    def direction(self, gradient: Tensor, scaled: Callable[[Tensor], Tensor]) -> Tensor:
        """Minus the inverse Hessian times ``gradient``; ``scaled`` is the initial one's shape."""
        gamma = self._state["gamma"]
        if not len(self):
            return scaled(gradient).mul_(-gamma)
        S, Y, R_inverse, sy = self._filled()
        alpha = R_inverse.mv(self._dots(S, gradient))
        step = scaled(torch.addmv(gradient, Y.T, alpha, alpha=-1))
        beta = R_inverse.T.mv(self._dots(Y, step).mul_(-gamma).addcmul_(sy, alpha))
        return step.addmv_(S.T, beta, beta=-gamma, alpha=-1)

    def _filled(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        state, count = self._state, len(self)
        S, Y, R_inverse, sy = state["S"], state["Y"], state["R_inverse"], state["sy"]
        if count == state["capacity"]:
            return S, Y, R_inverse, sy
        return S[:count], Y[:count], R_inverse[:count, :count], sy[:count]

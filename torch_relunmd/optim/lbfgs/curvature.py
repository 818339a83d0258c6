"""L-BFGS's memory of recent steps, and the next step that follows from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Self, TypedDict

import torch
from torch import Tensor

from ...linalg import dot, dots, new_vector
from .search_space import Probe, SearchSpace, Trial

FIRST_GAMMA = 0.5


def least_curvature(dtype: torch.dtype) -> float:
    """A pair counts only if its s·y is above this, so that products of its inverse are finite."""
    return float(torch.finfo(dtype).tiny ** 0.75)


class CurvatureMemory(TypedDict):
    """Pair number i is in row i mod k."""

    S: Tensor  # (k, N): the steps
    Y: Tensor  # (k, N): the changes of the gradient
    # (k, k). R holds sᵢ·yⱼ wherever pair i is no newer than pair j, so it is a permuted triangle.
    R_inverse: Tensor
    diagonal: Tensor  # (k,): that of R
    gamma: Tensor  # the size of the initial inverse Hessian
    seen: int  # pairs since it last forgot
    waiting: bool  # whether R still lacks the newest pair, which saves a sweep and an exchange


class Curvature:
    """The compact form of the two-loop recursion (Byrd, Nocedal and Schnabel, 1994).

    This is the back end for any device. A step takes a few products with S and Y, and two
    exchanges between processes, and none of its numbers visits the host.
    """

    def __init__(self, memory: CurvatureMemory, space: SearchSpace) -> None:
        self.memory, self._space, self.capacity = memory, space, len(memory["S"])
        self._steps, self._changes = memory["S"].unbind(), memory["Y"].unbind()
        self._least = least_curvature(memory["S"].dtype)

    @classmethod
    def empty(cls, x: Tensor, capacity: int, space: SearchSpace) -> Self:
        memory: CurvatureMemory = {
            "S": new_vector(x, capacity * len(x), zeros=True).view(capacity, len(x)),
            "Y": new_vector(x, capacity * len(x), zeros=True).view(capacity, len(x)),
            "R_inverse": x.new_zeros(capacity, capacity),
            "diagonal": x.new_zeros(capacity),
            "gamma": x.new_full((), FIRST_GAMMA),
            "seen": 0,
            "waiting": False,
        }
        return cls(memory, space)

    @classmethod
    def restored(cls, saved: Any, x: Tensor, capacity: int, space: SearchSpace) -> Self:
        """From a memory of any capacity, or from format 1's lists of pairs, oldest first."""
        if "R_inverse" not in saved:
            pairs = list(zip(saved["S"], saved["Y"], strict=True))
            waiting = len(saved["products"]) < len(pairs)
        elif (held := len(saved["S"])) != capacity:
            numbers = range(max(0, saved["seen"] - held), saved["seen"])
            pairs = [(saved["S"][k % held], saved["Y"][k % held]) for k in numbers]
            waiting = saved["waiting"]
        else:
            return cls(saved, space)
        curvature, pairs = cls.empty(x, capacity, space), pairs[-capacity:]
        memory = curvature.memory
        memory["gamma"].fill_(saved["gamma"])
        for number, (s, y) in enumerate(pairs, saved["seen"] - len(pairs)):
            memory["S"][number % capacity], memory["Y"][number % capacity] = s, y
            memory["seen"], memory["waiting"] = number + 1, True
            if memory["seen"] < saved["seen"] or not waiting:
                curvature._along_steps(y, None)
        return curvature

    @property
    def pairs_seen(self) -> int:
        return self.memory["seen"]

    @property
    def step(self) -> Tensor:
        """The step under trial. It lies over the oldest one, and may be shortened in place."""
        return self._steps[self.memory["seen"] % self.capacity]

    def forget(self) -> None:
        memory = self.memory
        memory["R_inverse"].zero_()
        memory["gamma"].fill_(FIRST_GAMMA)
        memory["seen"], memory["waiting"] = 0, False

    def learn(self, here: Probe, there: Probe, l2: float) -> None:
        """Keep ``step``, which led from ``here`` to ``there``."""
        memory, row = self.memory, self.memory["seen"] % self.capacity
        change = torch.sub(there.gradient, here.gradient, out=self._changes[row])
        self._space.penalise(change, self._steps[row], l2)
        memory["seen"], memory["waiting"] = memory["seen"] + 1, True

    def propose(self, here: Probe, l2: float, scaling: list[Tensor], refit: bool) -> Trial:
        """Set ``step`` to minus the inverse Hessian times the gradient, and take it.

        The initial inverse Hessian is gamma times the ``scaling``; gamma is renewed if ``refit``.
        The trial's one further number is half the slope.
        """
        memory, space = self.memory, self._space
        gradient = space.penalise(here.gradient.clone(), here.x, l2)
        along = self._along_steps(gradient, (lambda y: space.scaled(scaling, y)) if refit else None)
        S, Y, R_inverse = memory["S"], memory["Y"], memory["R_inverse"]
        alpha = R_inverse @ along
        first = space.scaled(scaling, gradient.addmv(Y.T, alpha, alpha=-1)).mul_(memory["gamma"])
        beta = R_inverse.T @ (memory["diagonal"] * alpha - space.shards.sum(dots(Y, first)))
        step = self.step.copy_(first.addmv_(S.T, beta, beta=-1, alpha=-1))
        return space.trial(here.x + step, dot(step, gradient))

    def _along_steps(self, gradient: Tensor, scaled: Callable[[Tensor], Tensor] | None) -> Tensor:
        """Each s·gradient. The same exchange takes in the newest pair."""
        memory, shards = self.memory, self._space.shards
        S, R_inverse, count = memory["S"], memory["R_inverse"], self.capacity
        if not memory["waiting"]:
            return shards.sum(dots(S, gradient))
        newest = (memory["seen"] - 1) % count
        y = self._changes[newest]
        size = [dots(y[None], scaled(y))] if scaled else []
        found = shards.sum(torch.cat([dots(S, gradient), dots(S, y), *size]))
        sy = memory["diagonal"][newest].copy_(found[count + newest])
        # A pair that does not curve upwards gets a row and a column of zeros, and so has no effect.
        sy = sy.where(sy > self._least, math.inf)
        R_inverse[newest].zero_()
        R_inverse[:, newest] = R_inverse @ found[count : 2 * count] / -sy
        R_inverse[newest, newest] = 1 / sy
        if scaled:
            gamma = sy / found[-1]
            memory["gamma"].copy_(gamma.where((gamma > 0) & (gamma < math.inf), memory["gamma"]))
        memory["waiting"] = False
        return found[:count]

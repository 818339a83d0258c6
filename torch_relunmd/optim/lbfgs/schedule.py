"""Which loss scaled L-BFGS descends at each step.

A cycle has two phases. While it *anneals*, a fading l2 term keeps the factors from growing early,
which would make the problem stiff, and a share of the latent loss, the *leak*, pulls up positive
entries that are stuck below zero. Then it *polishes* on the true loss for as long as that pays.
Each later cycle is longer and starts with more shrinkage, to leave the last one's local minimum.

Where the first steps leave much of X unexplained, most of the error lies in stuck entries. Whether
they are best pulled up or given up depends on the rank, so the leak is then *paced*: it starts
high, stays while the loss falls fast, and then steps down.
"""

from __future__ import annotations

import math
from typing import NotRequired, TypedDict

from ...target import Target

_FIRST_LENGTH = 80
STEADY_LEAK = 0.1
_PACED_LEAKS = 0.4, 0.4, 0.13, 0.04  # in each quarter of the annealing
# The least error that calls for those; and the least steps, since a high leak pays only late.
_PACED_ERROR, _PACED_STEPS = 0.5, 200
# The high leak lasts a quarter longer whenever the last quarter lowered the loss by this share.
# In the first cycle it ends at once if even doubling the steps did not.
_FAST = 0.08
# The l2 term as a share of the best loss, when a cycle begins; and what annealing leaves of it.
_FIRST_SHRINKAGE, _LATER_SHRINKAGE, _FADE = 0.2, 2.0, 0.03
# Polishing ends when a quarter more steps lower the loss by less than this share.
_SLOW = 0.02


class _Cycle(TypedDict):
    age: int  # steps since the cycle began
    share: float  # of the best loss that its l2 term starts at
    size: float  # the largest squared norm of the factors in it
    mark: float  # the loss at the last check on polishing
    next_check: int
    over: bool


class ScheduleMemory(_Cycle):
    steps: int
    cycle: int
    length: int  # of this cycle's annealing
    paced: NotRequired[bool]  # whether the leak follows the fit; older states lack it
    start: NotRequired[float]  # the loss of a warm start, during the first cycle


class Schedule:
    """All data lives in ``memory``."""

    def __init__(self, memory: ScheduleMemory) -> None:
        self._memory = memory

    @staticmethod
    def first_memory(cold: bool, loss: float, error: float, budget: int | None) -> ScheduleMemory:
        """A start that is not ``cold`` is worth keeping, so its first cycle does not shrink it."""
        cycle, start = _new_cycle(_FIRST_SHRINKAGE if cold else 0.0), math.inf if cold else loss
        paced = error > _PACED_ERROR and (budget is None or budget >= _PACED_STEPS)
        return ScheduleMemory(
            steps=0, cycle=0, length=_FIRST_LENGTH, paced=paced, start=start, **cycle
        )

    @property
    def leak(self) -> float:
        if not self._annealing:
            return 0.0
        leaks = _PACED_LEAKS if self._is_paced else (STEADY_LEAK,)
        return leaks[len(leaks) * self._memory["age"] // self._memory["length"]]

    @property
    def _is_paced(self) -> bool:
        return self._memory.get("paced", False)

    @property
    def cycle_is_over(self) -> bool:
        return self._memory["over"]

    @property
    def has_lost_its_start(self) -> bool:
        """Whether the first cycle ended above a warm start. The next then polishes that instead."""
        return self._memory["mark"] > self._memory.get("start", math.inf)

    @property
    def is_settled(self) -> bool:
        """Whether the best loss so far is a fair sign of what more steps will bring."""
        memory = self._memory
        if not memory["share"]:  # annealing leaves a warm start, and polishing makes up for that
            return self.cycle_is_over and not self.has_lost_its_start
        recovered = memory["length"] * (1.25 if memory["cycle"] or self._is_paced else 1)
        return self.cycle_is_over or memory["age"] >= recovered

    def shrinkage(self, best_loss: float, target: Target, size: float) -> float:
        """The weight of the l2 term, for factors of squared norm ``size``."""
        memory = self._memory
        # The largest size seen, or shrinking would raise the weight and collapse the factors.
        memory["size"] = max(memory["size"], size)
        if not (self._annealing and memory["size"]):
            return 0.0
        # Where the factors explain little of X, a term the size of the loss would erase them.
        loss = min(best_loss, max(0.0, target.scaled_norm**2 - best_loss))
        return float(
            memory["share"] * _FADE ** (memory["age"] / memory["length"]) * loss / memory["size"]
        )

    def record(self, loss: float, stuck: bool) -> None:
        """Count a step that ended at ``loss``, or was ``stuck`` with no way down."""
        memory = self._memory
        memory["steps"] += 1
        memory["age"] += 1
        if self._annealing:
            memory["age"] += stuck * memory["length"] // 8
            if self._is_paced:
                self._pace(loss)
        elif stuck or memory["age"] >= memory["next_check"]:
            mark = memory["mark"]
            memory["over"] = (stuck and mark < math.inf) or loss >= mark * (1 - _SLOW)
            memory.update({"mark": loss, "next_check": memory["age"] + max(1, memory["age"] // 4)})

    def _pace(self, loss: float) -> None:
        """End the high leak early if it gains little, and late while the loss falls fast."""
        memory = self._memory
        age, length = memory["age"], memory["length"]
        if age in (length // 8, 2 * length // 5):
            memory["mark"] = loss
        elif age == length // 4 and not memory["cycle"]:
            if loss > memory["mark"] * (1 - _FAST):
                memory.update({"age": 3 * length // 4, "mark": math.inf})
        elif 2 * age >= length:
            fast = loss < memory["mark"] * (1 - _FAST) < math.inf
            memory["mark"] = loss if fast else math.inf
            memory["length"] += fast * (length // 4)

    def begin_cycle(self) -> None:
        memory = self._memory
        is_lost = self.has_lost_its_start
        memory.pop("start", None)
        if is_lost:
            memory.update({"age": memory["length"], "mark": math.inf, "next_check": 0})
            memory["over"] = False
            return
        memory["cycle"] += 1
        memory["length"] = max(
            min(2 * memory["length"], 2 * memory["steps"]), memory["steps"] // 2, 8
        )
        cycle: _Cycle = memory
        cycle.update(_new_cycle(_LATER_SHRINKAGE))

    @property
    def _annealing(self) -> bool:
        return self._memory["age"] < self._memory["length"]


def _new_cycle(share: float) -> _Cycle:
    return {"age": 0, "share": share, "size": 0.0, "mark": math.inf, "next_check": 0, "over": False}

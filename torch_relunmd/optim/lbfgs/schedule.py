"""Which loss scaled L-BFGS descends at each step.

A cycle has two phases. While it *anneals*, a fading l2 term keeps the factors from growing early,
which would make the problem stiff, and a tenth of the latent loss pulls up positive entries that
are stuck below zero. Then it *polishes* on the true loss for as long as that pays. Each later
cycle is longer and starts with more shrinkage, to leave the last one's local minimum.
"""

from __future__ import annotations

import math
from typing import Any

_FIRST_LENGTH = 80
_LEAK = 0.1
# The l2 term as a share of the best loss, when a cycle begins; and what annealing leaves of it.
_FIRST_SHRINKAGE, _LATER_SHRINKAGE, _FADE = 0.2, 2.0, 0.03
# Polishing ends when a quarter more steps lower the loss by less than this share.
_SLOW = 0.02


class Schedule:
    """All data lives in ``state``."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._state = state

    @staticmethod
    def first_state(cold: bool) -> dict[str, Any]:
        """A start that is not ``cold`` is worth keeping, so its first cycle does not shrink it."""
        state = {"steps": 0, "cycle": 0, "length": _FIRST_LENGTH}
        return state | _cycle_state(_FIRST_SHRINKAGE if cold else 0.0)

    @property
    def leak(self) -> float:
        return _LEAK if self._annealing else 0.0

    @property
    def cycle_is_over(self) -> bool:
        return bool(self._state["over"])

    @property
    def is_settled(self) -> bool:
        """Whether the best loss so far is a fair sign of what more steps will bring."""
        state = self._state
        recovered = state["length"] * (1.25 if state["cycle"] else 1)
        return self.cycle_is_over or bool(state["age"] >= recovered)

    def shrinkage(self, loss: float, size: float) -> float:
        """The weight of the l2 term, for factors of squared norm ``size``."""
        state = self._state
        # The largest size seen, or shrinking would raise the weight and collapse the factors.
        state["size"] = max(state["size"], size)
        if not (self._annealing and state["size"]):
            return 0.0
        return float(
            state["share"] * _FADE ** (state["age"] / state["length"]) * loss / state["size"]
        )

    def record(self, loss: float, stuck: bool) -> None:
        """Count a step that ended at ``loss``, or was ``stuck`` with no way down."""
        state = self._state
        state["steps"] += 1
        state["age"] += 1
        if self._annealing:
            state["age"] += stuck * state["length"] // 8
        elif stuck or state["age"] >= state["next_check"]:
            state["over"] = (stuck and state["mark"] < math.inf) or loss >= state["mark"] * (
                1 - _SLOW
            )
            state.update(mark=loss, next_check=state["age"] + max(1, state["age"] // 4))

    def begin_cycle(self) -> None:
        state = self._state
        state["cycle"] += 1
        state["length"] = max(min(2 * state["length"], 2 * state["steps"]), state["steps"] // 2, 8)
        state.update(_cycle_state(_LATER_SHRINKAGE))

    @property
    def _annealing(self) -> bool:
        return bool(self._state["age"] < self._state["length"])


def _cycle_state(share: float) -> dict[str, Any]:
    return {"age": 0, "share": share, "size": 0.0, "mark": math.inf, "next_check": 0, "over": False}

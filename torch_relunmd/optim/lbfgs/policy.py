"""What scaled L-BFGS decides from plain numbers. Every tuned one is here, with its reason.

The search runs in cycles of two phases. While it *anneals*, a share of the latent loss, the *leak*,
pulls up entries that are stuck below zero, and a fading l2 term, the *shrinkage*, keeps the factors
from growing early, which would make the problem stiff. Then it *polishes* the true loss.

`scripts/benchmark rules` switches each rule off, and docs/benchmarks.md has what it earns.
"""

from __future__ import annotations

import math
from typing import Literal, NotRequired, TypedDict

# A start that leaves over this share of the loss of zeros is set beside a plain low-rank fit.
DOUBTFUL = 0.5
# From a poor subspace UUᵀ can settle with some rows mirrored, so it gets more of these.
ALTERNATIONS, SYMMETRIC_ALTERNATIONS = 2, 8

_FIRST_LENGTH = 80
# The steps in which annealing must beat the best start; or a short fit could gain nothing.
_COLD_TRIAL, _WARM_TRIAL = 20, 8
STEADY_LEAK = 0.1
# Where over this share of the loss is left, most of it lies in stuck entries. The leak is then
# *paced*: it has these values in the four quarters of the annealing.
_PACED_ABOVE, _PACED_LEAKS = 0.25, (0.4, 0.4, 0.13, 0.04)
# The rank decides whether stuck entries are best pulled up or given up. So the high leak lasts for
# as long as a quarter more steps gain this share, and ends early if even doubling them does not.
_FAST = 0.08
# The shrinkage over the best loss as a cycle begins; more in later ones, to leave a local minimum.
_FIRST_SHRINKAGE, _LATER_SHRINKAGE, _FADE = 0.2, 2.0, 0.03
_SLOW = 0.02  # polishing ends when a quarter more steps gain less than this share

# A preconditioner for each row halves the steps, but takes r times the memory of the factors. It is
# allowed more where X is sparse, since rows then differ far more, and passes are dear beside it.
_BY_ROW_NUMBERS, _SPARSE_BY_ROW_NUMBERS = 1 << 22, 1 << 25
# Making it costs several passes. Where X is sparse it pays at once, and ages fast in a young fit.
_BY_ROW_AFTER, _BY_ROW_EVERY, _SPARSE_EVERY, _YOUNG = 16, 40, 10, 200
_SHARED_EVERY = 4

# The textbook's numbers for a backtracking line search.
LINE_SEARCH_TRIALS, _SUFFICIENT_DECREASE = 10, 1e-4

# From this many entries on, a search for the positive ones takes too long to make in every step.
LARGE = 1 << 30
# The iterations of a round: at least, and on a list at most. A sampled one averages its last few.
ROUND, _LONGEST_ROUND, AVERAGED = 8, 48, 3
# An iteration on a list costs about as much as a search of this many entries, for each nonzero and
# each entry of the factors. A round spends at most three times as long iterating as searching.
_ITERATION_COST, _ITERATING = 150, 3
# What the next round's length is multiplied by, if the true loss is within so many times the one
# that this round saw on its list.
_LENGTHENING = (1.02, 4.0), (1.1, 1.0), (1.5, 0.5)
# The next list holds what a round missed, which mostly mends it. Lists end after so many misses.
MOST_MISSES = 2
# Most of what a list misses lies in the few rows that a round throws far. So this share of the rows
# is held to the move of the others, or to so much of its norm.
HELD_SHARE, FREE_MOVE = 0.005, 0.2
# A sampled step changes a row of Θ by this share of its norm in X. The way to a sparse Θ is a
# long, flat valley, so momentum is high.
_RATE, MOMENTUM, SQUARES_KEPT = 0.1, 0.95, 0.8
# Of the mean eigenvalue. Both factors move at once, and where both are weak they would overshoot.
RIDGE = 0.25
# Noise limits the error, so each round's samples are larger; far larger after one that gained
# nothing. From this share of the entries on, exact steps gain more for their time.
_GROWTH, _GROWTH_ON_SETBACK, MOST_SAMPLED = 1.15, 2.0, 1 / 12

ScalingKind = Literal["shared", "sized", "by row"]


def renewal(steps: int, pairs: int, sparse: bool, numbers: int) -> tuple[ScalingKind | None, bool]:
    """The kind of preconditioner that is due, if any; and whether to refit its size."""
    due = pairs < _SHARED_EVERY - 1 or pairs % _SHARED_EVERY == 0
    age = steps if sparse else steps - _BY_ROW_AFTER
    by_row = age >= 0 and 0 < numbers <= (_SPARSE_BY_ROW_NUMBERS if sparse else _BY_ROW_NUMBERS)
    if not (by_row or sparse):
        return "shared" if due else None, due
    every = min(_SPARSE_EVERY * (1 + steps // _YOUNG), _BY_ROW_EVERY) if sparse else _BY_ROW_EVERY
    if age % every and pairs:
        return None, due
    return "by row" if by_row else "sized", True


def clipped_weight(share_left: float) -> float:
    """What a clipped entry counts in a row's Hessian. The nearer the fit, the fewer come up."""
    return min(max(0.2 * math.pow(share_left, 0.25), 1e-4), 0.1)


def longest_round(entries: int, numbers: int) -> int:
    """On a list, for so many ``numbers`` in X and the factors; 0 where lists do not pay."""
    longest = _ITERATING * entries // (_ITERATION_COST * numbers)
    return min(longest, _LONGEST_ROUND) if longest >= ROUND else 0


def next_round(length: int, longest: int, seen: float, true: float) -> int:
    """From the loss that a round has ``seen`` on its list, and the ``true`` one."""
    factor = next((factor for most, factor in _LENGTHENING if true <= most * seen), 0.25)
    return min(max(int(length * factor), ROUND), longest)


def is_miss(before: float, seen: float, true: float) -> bool:
    return true >= before and true > _LENGTHENING[1][0] * seen


def sample_growth(rounds: int, setbacks: int) -> float:
    return _GROWTH**rounds * _GROWTH_ON_SETBACK**setbacks


def sampled_rate(setbacks: int) -> float:
    return _RATE / _GROWTH_ON_SETBACK**setbacks


def shortening(rise: float, slope: float) -> float:
    """1 if a step went down far enough. Else what to multiply it by: the parabola's minimum."""
    if rise <= _SUFFICIENT_DECREASE * slope:
        return 1.0
    return min(0.5, max(0.1, -slope / (2 * (rise - slope))))


class _Cycle(TypedDict):
    age: int  # steps since the cycle began
    share: float  # of the best loss that its shrinkage starts at
    size: float  # the largest squared norm of the factors in it
    mark: float  # the loss at the last check
    next_check: int
    over: bool


class ScheduleMemory(_Cycle):
    steps: int
    cycle: int
    length: int  # of this cycle's annealing
    paced: NotRequired[bool]  # format 1 lacks it
    start: NotRequired[float]  # the loss that the first cycle has to beat
    steady: NotRequired[float | None]  # a leak for good, in place of any cycle


class Schedule:
    """All data lives in ``memory``."""

    def __init__(self, memory: ScheduleMemory) -> None:
        self._memory = memory

    @staticmethod
    def first_memory(cold: bool, best_loss: float, share_left: float) -> ScheduleMemory:
        """A start that is not ``cold`` is worth keeping, so its first cycle does not shrink it."""
        cycle, paced = _new_cycle(_FIRST_SHRINKAGE if cold else 0.0), share_left > _PACED_ABOVE
        return ScheduleMemory(
            steps=0,
            cycle=0,
            length=_FIRST_LENGTH,
            paced=paced,
            start=best_loss,
            steady=None,
            **cycle,
        )

    @property
    def leak(self) -> float:
        if (steady := self._memory.get("steady")) is not None:
            return steady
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
        """Whether the first cycle failed to beat the best start, which is then polished."""
        return self._memory["mark"] > self._memory.get("start", math.inf)

    @property
    def is_settled(self) -> bool:
        """Whether the best loss so far is a fair sign of what more steps will bring."""
        memory = self._memory
        if memory.get("steady") is not None:
            return True
        if not memory["share"]:  # annealing leaves a warm start, and polishing makes up for that
            return self.cycle_is_over and not self.has_lost_its_start
        recovered = memory["length"] * (1.25 if memory["cycle"] or self._is_paced else 1)
        return self.cycle_is_over or memory["age"] >= recovered

    def shrinkage(self, best_loss: float, nothing: float, size: float) -> float:
        """The weight of the l2 term, for factors of squared norm ``size``."""
        memory = self._memory
        # The largest size seen, or shrinking would raise the weight and collapse the factors.
        memory["size"] = max(memory["size"], size)
        if not (self._annealing and memory["size"]):
            return 0.0
        # Where the factors explain little of X, a term the size of the loss would erase them.
        loss = min(best_loss, max(0.0, nothing - best_loss))
        return float(
            memory["share"] * _FADE ** (memory["age"] / memory["length"]) * loss / memory["size"]
        )

    def record(self, loss: float, stuck: bool, behind: bool) -> None:
        """Count a step that ended at ``loss``, or was ``stuck`` with no way down.

        The search is ``behind`` for as long as the best point is one from sampled rounds.
        """
        memory = self._memory
        memory["steps"] += 1
        if memory.get("steady") is not None:
            return
        memory["age"] += 1
        trial = _COLD_TRIAL if memory["share"] else _WARM_TRIAL
        if memory["steps"] == trial and loss > memory.get("start", math.inf):
            memory.update({"mark": loss, "over": True})
        elif self._annealing:
            if self._is_paced:
                self._pace(loss, behind)
        elif stuck or memory["age"] >= memory["next_check"]:
            mark = memory["mark"]
            memory["over"] = (stuck and mark < math.inf) or loss >= mark * (1 - _SLOW)
            memory.update({"mark": loss, "next_check": memory["age"] + max(1, memory["age"] // 4)})

    def _pace(self, loss: float, behind: bool) -> None:
        """End the high leak early if it gains too little, and late while the loss falls fast."""
        memory = self._memory
        age, length = memory["age"], memory["length"]
        if age in (length // 8, 2 * length // 5):
            memory["mark"] = loss
        elif age == length // 4 and not memory["cycle"]:
            if behind or loss > memory["mark"] * (1 - _FAST):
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

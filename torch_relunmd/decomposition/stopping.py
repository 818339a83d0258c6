"""When a fit ends."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import torch

from .. import checks
from ..kernels import Factors
from ..target import Shards, Target
from .result import StopReason

DEFAULT_MAX_ITER = 50_000

# With no budget, tripling the steps must lower the error by this share for each 1e11
# multiplications spent so far (a few seconds on two cores), within the bounds below.
# Work is counted, not timed, so that a seed gives one result.
_GAIN_PER_WORK = 0.025 / 1e11
_LEAST_GAIN, _MOST_GAIN = 0.005, 0.15
_GAIN_WITH_BUDGET = 1e-6
_STEP_OVERHEAD = 3e7
_CHEAP = 1e11
# The error of a sparse matrix can fall like a power of the steps without end, as the factors grow.
# From this step on, the share is at least a half, and rises in proportion to the steps.
_LENGTHY = 4000

# An error within this many roundings of Θ's entries cannot be told from zero.
_AT_ROUNDING, _NEAR_ROUNDING = 1.0, 30.0
_CRAWL = 1.1  # near rounding, doubling the steps must divide the error by this


@dataclass(frozen=True)
class Limits:
    tol: float
    max_iter: int | None
    max_time: float | None
    stall: float | None
    started: float
    give_up: bool = False  # whether to stop once tol looks out of reach
    negligible: float = 0.0  # a fall of the error that is not worth tripling the steps
    least_steps: int = 30  # before which it never counts as stalled

    @classmethod
    def checked(
        cls, tol: float, max_iter: int | None, max_time: float | None, stall: float | None = None
    ) -> Limits:
        """Check a user's arguments, and start the clock."""
        return cls(
            checks.real_number(tol, "tol", 0),
            None if max_iter is None else checks.whole_number(max_iter, "max_iter", 0),
            None if max_time is None else checks.real_number(max_time, "max_time", 0),
            None if stall is None else checks.real_number(stall, "stall", 0),
            time.perf_counter(),
        )

    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def out_of_time(self, shards: Shards) -> bool:
        return self.max_time is not None and shards.any(self.seconds() >= self.max_time)

    @property
    def has_budget(self) -> bool:
        return self.max_iter is not None or self.max_time is not None


class Stopping:
    """Follows the best objective, and names the first rule that ends the fit."""

    def __init__(self, limits: Limits, target: Target, rank: int) -> None:
        self._limits, self._target = limits, target
        self._work_per_step = math.prod(target.whole_shape) * (rank + 8) + _STEP_OVERHEAD
        self._levels: list[float] = []
        self._curbed = target.fullness < 1 and limits.stall is None and not limits.has_budget

    def check(
        self, best: Factors, error: float, objective: float, settled: bool
    ) -> StopReason | None:
        """Call once for the start and once after each step, with the best point so far."""
        limits, step = self._limits, len(self._levels)
        self._levels.append(self._target.relative_error(objective))
        if error <= limits.tol:
            return "tol"
        stalled = settled and step >= limits.least_steps and self._stalled(step, error)
        if stalled or self._too_long(step):
            return "precision" if self._within(_NEAR_ROUNDING, best, error) else "stalled"
        if step % 16 == 15:
            crawling = limits.stall is None and self._levels[step // 2] < _CRAWL * self._levels[-1]
            if self._within(_NEAR_ROUNDING if crawling else _AT_ROUNDING, best, error):
                return "precision"
        if step >= (limits.max_iter if limits.max_iter is not None else self._default_cap()):
            return "max_iter"
        return "max_time" if limits.out_of_time(self._target.shards) else None

    def _default_cap(self) -> float:
        return DEFAULT_MAX_ITER if self._limits.max_time is None else math.inf

    def _stalled(self, step: int, error: float) -> bool:
        limits, now = self._limits, self._levels[-1]
        work = self._work_per_step * step
        # A few fruitless cycles are no proof; be patient where that is cheap or was asked for.
        patient = (
            limits.stall is None and not limits.give_up and (limits.has_budget or work < _CHEAP)
        )
        gain = self._levels[step // (10 if patient else 3)] - now
        if limits.give_up and error - 3 * gain > limits.tol:
            return True
        if self._levels[step // 3] - now < limits.negligible:
            return True
        if limits.stall is not None:
            needed = limits.stall
        elif limits.has_budget:
            needed = _GAIN_WITH_BUDGET
        else:
            needed = min(max(_GAIN_PER_WORK * work, _LEAST_GAIN), _MOST_GAIN)
        return gain < needed * now

    def _too_long(self, step: int) -> bool:
        share = step / _LENGTHY / 2
        due = self._curbed and step >= _LENGTHY
        return due and self._levels[step // 3] < (1 + share) * self._levels[-1]

    def _within(self, roundings: float, theta: Factors, error: float) -> bool:
        """Whether ``error`` is at most that many times what rounding the factors would cause."""
        target = self._target
        eps = torch.finfo(target.dtype).eps
        if error > eps**0.5:
            return False
        # Each positive entry of Θ is off by about eps·‖wᵢ‖‖hⱼ‖/√r, and by eps of its own size.
        nonzeros = target.nonzeros
        W_sizes, H_sizes = theta.W.square().sum(1), theta.H.square().sum(0)
        terms = float(W_sizes[nonzeros.rows()].dot(H_sizes[nonzeros.columns])) / len(theta.H)
        noise = target.relative_error(target.shards.total(terms) + target.nnz * theta.offset**2) + 1
        return error <= roundings * eps * noise / 2

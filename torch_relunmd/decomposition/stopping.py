"""When a fit ends."""

from __future__ import annotations

import math
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import torch

from .. import checks, deadline
from ..kernels import Factors
from ..target import Shards, Target
from .result import StopReason

DEFAULT_MAX_ITER = 50_000
_GRACE = 0.1  # the seconds past its time in which a step may still finish

# With no budget, tripling the steps must lower the error by a share that rises with the effort so
# far, as a person's patience falls. Effort is counted, not timed, so that a seed gives one result.
_LEAST_GAIN = 0.005
_GAIN_PER_WORK, _MOST_GAIN = 0.025 / 1e11, 0.15  # 1e11 multiplications take a second or two
# Where factors can grow without bound, the error falls like a power of the steps for ever. So the
# share also has the cube of the steps over this number.
_LENGTHY = 5000
_GAIN_WITH_BUDGET = 1e-6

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

    def shared_by(self, count: float) -> Limits:
        """For the first of so many fits that share the time that is left."""
        if self.max_time is None:
            return self
        return replace(self, max_time=(now := self.seconds()) + (self.max_time - now) / count)

    def out_of_time(self, shards: Shards, kept: float = 0.0) -> bool:
        """Whether ``max_time`` has passed, but for the seconds that are ``kept`` for later."""
        return self.max_time is not None and shards.any(self.seconds() + kept >= self.max_time)

    def enforced(self, shards: Shards, kept: float = 0.0) -> AbstractContextManager[None]:
        """Work in this block is given up soon after it is ``out_of_time``."""
        if self.max_time is None:
            return nullcontext()
        end = self.started + self.max_time - kept + min(_GRACE, self.max_time / 2)
        return deadline.until(end, shards.any if shards.count > 1 else None)

    @property
    def has_budget(self) -> bool:
        return self.max_iter is not None or self.max_time is not None


class Stopping:
    """Follows the best objective, and names the first rule that ends the fit; time aside."""

    def __init__(self, limits: Limits, target: Target, rank: int) -> None:
        self._limits, self._target = limits, target
        self._work_per_step = math.prod(target.whole_shape) * (rank + 8)
        self._levels: list[float] = []

    def check(
        self, best: Factors, error: float, objective: float, settled: bool
    ) -> StopReason | None:
        """Call once for the start and once after each step, with the best point so far."""
        limits, step = self._limits, len(self._levels)
        self._levels.append(self._target.relative_error(objective))
        if error <= limits.tol:
            return "tol"
        if step >= limits.least_steps and self._stalled(step, error, settled):
            return "precision" if self._within(_NEAR_ROUNDING, best, error) else "stalled"
        if step % 16 == 15:
            crawling = limits.stall is None and self._levels[step // 2] < _CRAWL * self._levels[-1]
            if self._within(_NEAR_ROUNDING if crawling else _AT_ROUNDING, best, error):
                return "precision"
        if step >= (limits.max_iter if limits.max_iter is not None else self._default_cap()):
            return "max_iter"
        return None

    def _default_cap(self) -> float:
        return DEFAULT_MAX_ITER if self._limits.max_time is None else math.inf

    def _stalled(self, step: int, error: float, settled: bool) -> bool:
        limits, now = self._limits, self._levels[-1]
        gain = self._levels[step // 3] - now
        if settled and limits.give_up and error - 3 * gain > limits.tol:
            return True
        if limits.stall is not None:
            return settled and gain < limits.stall * now
        if limits.has_budget:  # a few fruitless cycles are no proof
            return settled and self._levels[step // 10] - now < _GAIN_WITH_BUDGET * now
        for_work = min(_GAIN_PER_WORK * self._work_per_step * step, _MOST_GAIN)
        needed = max(_LEAST_GAIN, for_work, (step / _LENGTHY) ** 3)
        # Annealing can be long, and is waited for only while the share is modest.
        return (settled or needed > 3 * _MOST_GAIN) and gain < needed * now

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

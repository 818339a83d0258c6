"""The iteration of ``ScaledLBFGS``, with each of its parts done at once for all that need it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ....kernels.cpu.fused import FusedPass
from ....linalg import exact_arithmetic
from ....native.jobs import Array
from ....target import Target
from ...base import Point
from ...updates.algebra import balanced
from .. import rules
from ..schedule import STEADY_LEAK, Schedule, ScheduleMemory
from .curvature import StackCurvature
from .space import StackSpace, Sweeps

_LATENT, _TRUE, _SIZE, _OFFSET = range(4)


@dataclass
class Lane:
    """One fit. No other lane changes its course."""

    target: Target
    sweep: FusedPass
    rank: int
    l2: float
    budget: int | None
    best: Point
    schedule: ScheduleMemory | None = None
    is_ahead: bool = False  # whether it has taken a step that nobody has asked for yet


class StackLBFGS:
    """Asking one lane for a step gives one to every lane that has been asked for its last."""

    def __init__(self, space: StackSpace, like: Tensor, most_lanes: int, history_size: int) -> None:
        self._space, self._lanes = space, list[Lane]()
        self._device = like.device
        self._numbers = np.zeros((most_lanes, 4))  # at each lane's point
        self._leaks, self._fixed_offsets = np.zeros((2, most_lanes))
        self._curvature = StackCurvature(space, like, most_lanes, history_size)

    def points(self, lane: Lane) -> Iterator[tuple[Point, bool]]:
        """The lane's start, and its best point after each step, with whether it has settled."""
        self._fixed_offsets[len(self._lanes)] = lane.best.theta.offset
        self._lanes.append(lane)
        yield lane.best, True
        while True:
            if not lane.is_ahead:
                with exact_arithmetic(self._device), np.errstate(all="ignore"):
                    self._step(self._where(not own.is_ahead for own in self._lanes))
            assert lane.schedule is not None
            lane.is_ahead = False
            yield lane.best, Schedule(lane.schedule).is_settled

    def _step(self, chosen: Array) -> None:
        lanes, curvature = [self._lanes[k] for k in chosen], self._curvature
        if len(new := chosen[self._where(lane.schedule is None for lane in lanes)]):
            self._begin(new)
        schedules = [Schedule(lane.schedule) for lane in lanes if lane.schedule]
        for k, schedule in zip(chosen.tolist(), schedules, strict=True):
            if schedule.cycle_is_over:
                self._restart(k, schedule)
        leaks = np.array([schedule.leak for schedule in schedules])
        if len(stale := chosen[leaks != self._leaks[chosen]]):
            self._leaks[chosen] = leaks
            self._move(stale, curvature.points(stale))

        sizes = self._numbers[chosen, _SIZE].tolist()
        l2 = np.array(
            [
                lane.l2 + schedule.shrinkage(lane.best.true_loss, lane.target, size)
                for lane, schedule, size in zip(lanes, schedules, sizes, strict=True)
            ]
        )
        had_memory = curvature.pairs_seen[chosen] > 0
        failed = self._descend(chosen, l2)
        for k in chosen[failed]:
            curvature.forget(k)

        stuck, numbers = (failed & ~had_memory).tolist(), self._numbers[chosen].tolist()
        for i, k in enumerate(chosen.tolist()):
            lane, (latent_loss, true_loss, size, offset) = lanes[i], numbers[i]
            lane.is_ahead, penalty = True, lane.l2 * size
            schedules[i].record(true_loss + penalty, stuck[i])
            if true_loss + penalty < lane.best.true_objective:
                x, _, row = curvature.positions[k]
                theta = self._space.unpack(x, row, lane.rank, offset)
                lane.best = Point(theta, latent_loss, true_loss, penalty)

    def _begin(self, chosen: Array) -> None:
        lanes, space = [self._lanes[k] for k in chosen], self._space
        cold = np.array([rules.is_cold(lane.best, lane.target) for lane in lanes])
        starts = (
            rules.cut_to_size(lane.best, lane.target) if own else lane.best.theta
            for lane, own in zip(lanes, cold, strict=True)
        )
        x = torch.stack([space.pack(theta) for theta in starts])
        if cold.any():
            rows, l2 = torch.from_numpy(cold), x.new_tensor([lane.l2 for lane in lanes])
            offsets = self._offsets(chosen, x)[cold]
            x[rows] = space.warmed_up(self._sweeps(chosen[cold]), x[rows], offsets, l2[rows])
        self._leaks[chosen] = STEADY_LEAK
        self._move(chosen, x)
        for lane, own, numbers in zip(lanes, cold, self._numbers[chosen].tolist(), strict=True):
            loss = numbers[_TRUE] + lane.l2 * numbers[_SIZE]
            error = lane.target.relative_error(numbers[_TRUE])
            lane.schedule = Schedule.first_memory(own, loss, error, lane.budget)

    def _restart(self, k: int, schedule: Schedule) -> None:
        lane, (x, _, row) = self._lanes[k], self._curvature.positions[k]
        here = self._space.unpack(x, row, lane.rank, self._numbers[k, _OFFSET])
        theta = lane.best.theta if schedule.has_lost_its_start else here
        schedule.begin_cycle()
        self._curvature.forget(k)
        self._leaks[k] = schedule.leak
        self._move(np.array([k]), self._space.pack(balanced(theta))[None])

    def _descend(self, chosen: Array, l2: Array) -> Array:
        """Move each to a lower point by backtracking; say which found none."""
        curvature, failed = self._curvature, np.ones(len(chosen), bool)
        x, slopes = curvature.propose(chosen, l2, self._update_scaling(chosen, l2))
        leaks, rows = self._leaks[chosen], np.arange(len(chosen))
        weights = np.stack([leaks, 1 - leaks, l2, 0 * l2], 1)  # of the numbers, in the objective
        for _ in range(rules.LINE_SEARCH_TRIALS):
            lanes = chosen[rows]
            gradient, numbers = self._probe(lanes, x)
            rises = ((numbers - self._numbers[lanes]) * weights[rows]).sum(1)
            shorter = np.array([*map(rules.shortening, rises.tolist(), slopes.tolist())])
            done, goes_on = (
                np.flatnonzero((slopes < 0) & (shorter == 1)),
                (slopes < 0) & (shorter < 1),
            )
            curvature.learn(lanes[done], l2[rows[done]], gradient, done)
            curvature.move(lanes[done], x, gradient, done)
            self._numbers[lanes[done]], failed[rows[done]] = numbers[done], False
            if not goes_on.any():
                break
            rows, slopes = rows[goes_on], (slopes * shorter)[goes_on]
            x = curvature.shortened(chosen[rows], shorter[goes_on])
        return failed

    def _update_scaling(self, chosen: Array, l2: Array) -> Array:
        """Renew the preconditioners that are due, and say whose size to refit."""
        lanes, space = [self._lanes[k] for k in chosen], self._space
        pairs = self._curvature.pairs_seen[chosen].tolist()
        due = [
            rules.renewal(lane.schedule["steps"], seen, lane.target.fullness < 1, by_row_size=1)
            for lane, seen in zip(lanes, pairs, strict=True)
            if lane.schedule
        ]
        for kind in {kind for kind, _ in due} - {None}:
            rows = self._where(own == kind for own, _ in due)
            own, targets = chosen[rows], [lanes[row].target for row in rows]
            x, fullness = (
                self._curvature.points(own),
                np.array([target.fullness for target in targets]),
            )
            if kind == "shared":
                scaling = space.shared_scaling(x, x.new_tensor(l2[rows]))
            else:
                weights = fullness * [
                    *map(rules.clipped_weight, self._numbers[own, _TRUE], targets)
                ]
                numbers = map(x.new_tensor, (l2[rows], weights))
                scaling = space.scaling_by_row(
                    self._sweeps(own), x, self._offsets(own, x), *numbers
                )
            self._curvature.set_scaling(own, scaling, kind != "shared", fullness)
        return np.array([refit for _, refit in due])

    def _probe(self, chosen: Array, x: Tensor) -> tuple[Tensor, Array]:
        sweeps, offsets = self._sweeps(chosen), self._offsets(chosen, x)
        return self._space.probe(sweeps, x, offsets, self._leaks[chosen])

    def _move(self, chosen: Array, x: Tensor) -> None:
        gradient, self._numbers[chosen] = self._probe(chosen, x)
        self._curvature.move(chosen, x, gradient, np.arange(len(chosen)))

    def _offsets(self, chosen: Array, x: Tensor) -> Array:
        return self._space.offsets(x, self._fixed_offsets[chosen])

    def _sweeps(self, chosen: Array) -> Sweeps:
        return [self._lanes[k].sweep for k in chosen]

    @staticmethod
    def _where(truths: Iterable[bool]) -> Array:
        return np.flatnonzero(list(truths))

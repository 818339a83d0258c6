"""Let a second start compete with the first."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

from ..kernels import Factors
from ..optim import Point, Solver

Runner: TypeAlias = tuple[Solver, Factors]
Rival: TypeAlias = Callable[[Point], Runner | None]  # given the point to beat, it may decline

LEAST_BUDGET = 400  # of steps; in a shorter fit, the leader has better use for them
_HEAD_START = 160
# From this step on, the rival drops out if its loss is that many times the leader's at that step.
_TRIAL, _BEHIND = 16, 1.2


class Race:
    """The points of a fit. Once the leader has settled, a rival gets as many steps to beat it.

    So a fit that ends early pays nothing for the rival, and none stalls without having tried it.
    The rival also waits while the leader is on course for the ``goal``, the loss that ends the fit.
    """

    def __init__(self, leader: Runner, rival: Rival | None, goal: float = 0.0) -> None:
        self._leader, self._rival, self._goal = leader, rival, goal

    @property
    def settled(self) -> bool:
        return self._rival is None and self._leader[0].settled

    def __iter__(self) -> Iterator[Point]:
        solver, start = self._leader
        points = solver.points(start)
        if self._rival is not None:
            losses = []
            for lead in points:
                losses.append(lead.true_objective)
                yield lead
                if len(losses) > _HEAD_START and solver.settled and not self._on_course(losses):
                    break
            if (rival := self._rival(lead)) is not None:
                others = rival[0].points(rival[1])
                for step, (loss, point) in enumerate(zip(losses, others, strict=False)):
                    yield point if point.true_objective < lead.true_objective else lead
                    if step >= _TRIAL and point.true_objective > _BEHIND * loss:
                        break
                if point.true_objective < lead.true_objective:
                    self._leader, points = rival, others
                del others, point
            self._rival = None
            del rival, solver, lead  # the loser's memory
        yield from points

    def _on_course(self, losses: list[float]) -> bool:
        """Whether doubling the steps would reach the goal, if it gained as much as last time."""
        return losses[-1] * losses[-1] < self._goal * losses[len(losses) // 2]

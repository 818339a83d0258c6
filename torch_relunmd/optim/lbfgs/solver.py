"""Scaled L-BFGS, the default solver."""

from __future__ import annotations

from functools import partial
from typing import Any, TypedDict

import torch
from torch import Tensor

from ... import checks
from ...kernels import Factors
from ...linalg import added
from ...models import FactorModel, ReLUNMD, SignedNMD, SymmetricReLUNMD
from ...target import Matrix, Target
from ..base import Point, Solver
from ..updates.algebra import balanced
from ..updates.latent import Latent, alternate, symmetric_refit
from .curvature import Curvature, CurvatureMemory
from .schedule import Schedule, ScheduleMemory
from .search_space import Probe, SearchSpace

_WARM_UP_STEPS = 2
_SUBSPACE_STEPS = 8
_RESCALE_EVERY = 4
# Preconditioning by row halves the steps, but costs r times the factors in memory and traffic.
_BY_ROW_AFTER, _BY_ROW_EVERY, _BY_ROW_ENTRIES = 16, 40, 1 << 22
_SUFFICIENT_DECREASE = 1e-4
_LINE_SEARCH_TRIALS = 10
# A start's latent loss over that of Θ = 0: above the first it is cold, above the second too large.
_COLD, _OVERSIZED = 0.9, 4.0


class LBFGSMemory(TypedDict, total=False):
    """Filled by the first step."""

    schedule: ScheduleMemory
    curvature: CurvatureMemory
    probe: list[Any]  # the fields of the Probe where the search is; the best point may be another
    frozen_size: float
    scaling: list[Tensor]


class ScaledLBFGS(Solver):
    """L-BFGS whose initial inverse Hessian is (HHᵀ)⁻¹ for W and (WᵀW)⁻¹ for H.

    On small problems each row of W and column of H soon gets an inverse Hessian of its own.

    It lowers the true loss, by way of smoother ones. The search may climb out of a local minimum,
    but the model always holds the best point so far: a step can leave it unchanged, never worse.

    Args:
        history_size: How many steps it remembers. Each costs twice the memory of the factors.
    """

    models = (ReLUNMD, SymmetricReLUNMD, SignedNMD)
    minimises_true_loss = True
    takes_ceiling = True
    takes_shards = True

    memory: LBFGSMemory

    def __init__(
        self,
        model: FactorModel,
        X: Matrix | Target,
        *,
        mask: Matrix | None = None,
        l2: float = 0.0,
        history_size: int = 8,
    ) -> None:
        super().__init__(model, X, mask=mask, l2=l2)
        self.add_options(history_size=checks.whole_number(history_size, "history_size", 1))

    @property
    def settled(self) -> bool:
        return "schedule" not in self.memory or Schedule(self.memory["schedule"]).is_settled

    def advance(self, best: Point) -> Point:
        memory = self.memory
        space = SearchSpace(self.sweep, self.target, best.theta, self.free, self._symmetric)
        if "schedule" not in memory:
            self._begin(space, best)
        schedule = Schedule(memory["schedule"])
        curvature = Curvature(memory["curvature"], space, self.options["history_size"])
        here = Probe(*memory["probe"])
        if schedule.cycle_is_over:
            schedule.begin_cycle()
            curvature.forget()
            if self._has_two_free_factors:  # so that the l2 term measures Θ's nuclear norm
                theta = balanced(space.unpack(here.x), shards=self._shards)
                here = space.probe(space.pack(theta), schedule.leak)
        if here.leak != schedule.leak:
            here = space.probe(here.x, schedule.leak)

        # Where the factors explain little of X, a term the size of the loss would erase them.
        explained = max(0.0, self.target.scaled_norm**2 - best.true_loss)
        l2 = self.scaled_l2 + schedule.shrinkage(min(best.true_loss, explained), here.size)
        had_memory = len(curvature) > 0
        there = self._descend(space, curvature, here, l2)
        if there is None:
            curvature.forget()
        else:
            here = there
        memory["probe"] = list(here)

        penalty = self.scaled_l2 * (here.size + memory["frozen_size"])
        schedule.record(here.true_loss + penalty, stuck=there is None and not had_memory)
        if here.true_loss + penalty < best.true_objective:
            return Point(space.unpack(here.x), here.latent_loss, here.true_loss, penalty)
        return best

    def _begin(self, space: SearchSpace, start: Point) -> None:
        theta, excess = start.theta, start.latent_loss / self.target.scaled_norm**2
        if excess > _OVERSIZED and self.free.W and self.free.H:
            theta = theta.rescaled(excess**-0.5)._replace(offset=theta.offset)
        if excess > _COLD:
            theta = self._warmed_up(theta)
        schedule = Schedule.first_memory(cold=excess > _COLD)
        self.memory.update(
            {
                "schedule": schedule,
                "curvature": Curvature.empty_memory(),
                "probe": list(space.probe(space.pack(theta), Schedule(schedule).leak)),
                "frozen_size": space.frozen_size(),
            }
        )

    def _warmed_up(self, theta: Factors) -> Factors:
        if not self._symmetric:
            for _ in range(_WARM_UP_STEPS):
                Z = Latent.at(self.sweep, theta, shards=self._shards)
                theta = alternate(Z, theta, self.free, self.scaled_l2)
        elif self.free.W:
            # From a poor subspace UUᵀ can settle with some rows mirrored, so first find X's own.
            zero = torch.zeros_like(theta.W[:, :1])
            X = Latent.at(self.sweep, Factors(zero, zero.T, theta.offset))
            for _ in range(_SUBSPACE_STEPS):
                theta = symmetric_refit(X, theta)
        return theta

    def _descend(
        self, space: SearchSpace, curvature: Curvature, here: Probe, l2: float
    ) -> Probe | None:
        """A lower point along the L-BFGS direction, by backtracking; None if there is none."""
        rescale = self._update_scaling(space, curvature, here, l2)
        scaled = partial(space.scaled, self.memory["scaling"])
        gradient = space.penalised(here.gradient, here.x, l2)
        step = curvature.direction(gradient, scaled, rescale)
        curvature.make_room()  # before the passes, where memory peaks
        for _ in range(_LINE_SEARCH_TRIALS):
            x = added(here.x, step)
            size, half_slope = space.measure(x, (step, gradient))
            if not (slope := 2 * half_slope) < 0:
                break
            there = space.probe(x, here.leak, size)
            rise = there.objective(l2) - here.objective(l2)
            if rise <= _SUFFICIENT_DECREASE * slope:
                curvature.learn(step, space.penalised(there.gradient, step, l2, here.gradient))
                return there
            step *= min(0.5, max(0.1, -slope / (2 * (rise - slope))))  # the parabola's minimum
        return None

    def _update_scaling(
        self, space: SearchSpace, curvature: Curvature, here: Probe, l2: float
    ) -> bool:
        """Renew the initial inverse Hessian when it is due, and say whether to refit its size."""
        memory, pairs = self.memory, curvature.pairs_seen
        due = pairs < 3 or pairs % _RESCALE_EVERY == 0
        age = memory["schedule"]["steps"] - _BY_ROW_AFTER
        if age < 0 or not 0 < space.scaling_by_row_size <= _BY_ROW_ENTRIES:
            if due:
                memory["scaling"] = space.shared_scaling(here.x, l2)
        elif age % _BY_ROW_EVERY == 0 or not pairs:
            # The nearer the fit, the shorter the steps, and the fewer clipped entries come up.
            error = self.target.relative_error(here.true_loss)
            clipped_weight = min(max(0.2 * error**0.5, 1e-4), 0.1)
            memory["scaling"] = space.scaling_by_row(here.x, l2, clipped_weight)
            return True
        return due

    @property
    def _has_two_free_factors(self) -> bool:
        return self.free.W and self.free.H and not self._symmetric

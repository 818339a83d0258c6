"""Scaled L-BFGS, the default solver."""

from __future__ import annotations

from operator import attrgetter
from typing import Any, TypedDict

from torch import Tensor

from ... import checks
from ...kernels import Factors, ResidualPass, around
from ...linalg import new_vector
from ...models import FactorModel, ReLUNMD, SignedNMD, SymmetricReLUNMD
from ...target import Matrix, Target
from ..base import Point, Solver
from ..updates.latent import Latent
from . import policy
from .compiled import curvature_for
from .curvature import Curvature, CurvatureMemory
from .policy import Schedule, ScheduleMemory
from .rounds import FIRST_ROUND, Neighbourhood, hold_back, longest_round, next_round
from .search_space import Probe, SearchSpace
from .warm_up import is_mostly_negative, plain_fit

_objective = attrgetter("true_objective")


class LBFGSMemory(TypedDict, total=False):
    """Filled by the first step."""

    schedule: ScheduleMemory
    curvature: CurvatureMemory
    probe: list[Any]  # the fields of the Probe where the search is; the best point may be another
    frozen_size: float
    scaling: list[Tensor]
    round: int  # the iterations in the next step; only where a step is a round of them


class ScaledLBFGS(Solver):
    """L-BFGS whose initial inverse Hessian is (HHᵀ)⁻¹ for W and (WᵀW)⁻¹ for H.

    On small problems each row of W and column of H soon gets an inverse Hessian of its own.

    It lowers the true loss, by way of smoother ones. The search may climb out of a local minimum,
    but the model always holds the best point so far: a step can leave it unchanged, never worse.
    On a large sparse matrix, a step is a round of several iterations.

    Args:
        history_size: How many steps it remembers. Each costs twice the memory of the factors.
            In rounds it remembers two thirds as many.
        leak: A number from 0 to 1 replaces the cycles by plain descent on leak · latent loss +
            (1 - leak) · true loss. That follows a good start closely, and stays in its basin.
    """

    models = (ReLUNMD, SymmetricReLUNMD, SignedNMD)
    minimises_true_loss = True
    takes_ceiling = True
    takes_losses = True
    takes_shards = True

    memory: LBFGSMemory
    _neighbourhood: Neighbourhood | None = None
    _views: tuple[LBFGSMemory, SearchSpace] | None = None
    _curvature: Curvature | None = None

    def __init__(
        self,
        model: FactorModel,
        X: Matrix | Target,
        *,
        mask: Matrix | None = None,
        l2: float = 0.0,
        history_size: int = 8,
        leak: float | None = None,
    ) -> None:
        super().__init__(model, X, mask=mask, l2=l2)
        self.add_options(history_size=checks.whole_number(history_size, "history_size", 1))
        self.add_options(leak=None if leak is None else checks.real_number(leak, "leak", 0, 1))

    @property
    def settled(self) -> bool:
        return "schedule" not in self.memory or Schedule(self.memory["schedule"]).is_settled

    def start(self, theta: Factors) -> Point:
        self._neighbourhood = self._views = self._curvature = None
        sweep = self._around(theta) if longest_round(self.target, self.model.rank) else None
        return self.measure(theta, None if sweep is None else sweep(theta))

    def advance(self, best: Point) -> Point:
        memory = self.memory
        if self._views is None or self._views[0] is not memory:  # loading a state replaces it
            space = SearchSpace(self.sweep, self.target, best.theta, self.free, self._symmetric)
            self._views, self._curvature = (memory, space), None
            self._nothing = self._objective.loss_of_nothing(self.target)
            self._stiffness = self._objective.stiffness(self.target)
        space = self._views[1]
        if "schedule" not in memory:
            best = self._begin(space, best)
        here = self._round(space, best) if "round" in memory else self._iterate(space, best)
        if here.true_loss + self._penalty(here) < best.true_objective:
            return self._point_at(space, here)
        return best

    def _round(self, space: SearchSpace, best: Point) -> Probe:
        """Iterate on the entries that matter near the present point; then measure exactly."""
        memory, schedule = self.memory, Schedule(self.memory["schedule"])
        start, before = memory["probe"][0], Probe(*memory["probe"]).true_loss
        local = self._near(space, start)
        if local is space:
            return self._iterate(space, best)
        for _ in range(memory["round"]):
            guess = self._iterate(local, best)
            if schedule.cycle_is_over:
                break
        del local  # its list, before the next is made
        x, seen = new_vector(guess.x, space.length).copy_(guess.x), guess.true_loss
        hold_back(space.rows(start), space.rows(x))
        del start, guess
        memory["probe"] = []  # its vectors too
        here = self._near(space, x).probe(x, schedule.leak)
        longest = longest_round(self.target, self.model.rank)
        memory["round"] = next_round(memory["round"], longest, before, seen, here.true_loss)
        if memory["round"] < 2:
            del memory["round"]
            self._neighbourhood = None
        memory["probe"] = list(here)
        return here

    def _around(self, theta: Factors) -> ResidualPass | None:
        """A pass that is exact at ``theta``, and cheap."""
        if self._neighbourhood is None or not self._neighbourhood.is_at(theta):
            self._neighbourhood = None  # frees its memory first
            self._neighbourhood = Neighbourhood(theta, around(self.sweep, theta))
        return self._neighbourhood.sweep

    def _near(self, space: SearchSpace, x: Tensor) -> SearchSpace:
        sweep = self._around(space.unpack(x))
        return space if sweep is None else space.with_sweep(sweep)

    def _iterate(self, space: SearchSpace, best: Point) -> Probe:
        memory = self.memory
        schedule = Schedule(memory["schedule"])
        here = Probe(*memory["probe"])
        curvature = self._remembered(space, here.x)
        if schedule.cycle_is_over:
            if schedule.has_lost_its_start:
                here = space.probe(space.pack(best.theta), 0.0)
            schedule.begin_cycle()
            curvature.forget()
        if here.leak != schedule.leak:
            here = space.probe(here.x, schedule.leak)

        l2 = self.scaled_l2 + schedule.shrinkage(best.true_loss, self._nothing, here.size)
        had_memory = curvature.pairs_seen > 0
        there = self._descend(space, curvature, here, l2)
        if there is None:
            curvature.forget()
        else:
            here = there
        memory["probe"] = list(here)
        stuck = there is None and not had_memory
        schedule.record(here.true_loss + self._penalty(here), stuck)
        return here

    def _remembered(self, space: SearchSpace, x: Tensor) -> Curvature:
        memory, size = self.memory, self.options["history_size"]
        if "round" in memory:  # which holds a list, and a best point apart from the present one
            size = max(1, 2 * size // 3)
        if self._curvature is None or self._curvature.capacity != size:
            kind, space = curvature_for(x), space.with_sweep(self.sweep)  # not a round's, to keep
            if "curvature" in memory:
                self._curvature = kind.restored(memory["curvature"], x, size, space)
            else:
                self._curvature = kind.empty(x, size, space)
            memory["curvature"] = self._curvature.memory
        return self._curvature

    def _penalty(self, probe: Probe) -> float:
        return self.scaled_l2 * (probe.size + self.memory["frozen_size"])

    def _begin(self, space: SearchSpace, start: Point) -> Point:
        """Choose where the search begins, and give the best point so far."""
        memory, target, free = self.memory, self.target, self.free
        memory["frozen_size"] = space.frozen_size()
        if longest_round(target, self.model.rank):
            memory["round"] = FIRST_ROUND
        best, here, first = start, None, start
        if start.true_objective > policy.DOUBTFUL * self._nothing and (free.W or free.H):
            if not (target.is_sparse and is_mostly_negative(start.theta, target, free.offset)):
                here = space.probe(space.pack(self._plain_fit(start.theta)), policy.STEADY_LEAK)
                first = best = min(start, self._point_at(space, here), key=_objective)
            elif "round" not in memory:
                best = min(start, self.measure(self._plain_fit(start.theta)), key=_objective)
        share_left = first.true_loss / self._nothing
        memory["schedule"] = Schedule.first_memory(
            best is not start, best.true_objective, share_left
        )
        if (steady := self.options.get("leak")) is not None:  # older states lack the option
            memory["schedule"].update({"steady": steady, "share": 0.0})
        if here is None or first is start:
            x, leak = space.pack(start.theta), Schedule(memory["schedule"]).leak
            here = (self._near(space, x) if "round" in memory else space).probe(x, leak)
        memory["probe"] = list(here)
        return best

    def _plain_fit(self, theta: Factors) -> Factors:
        # At Θ = offset, Z is X itself for squares. Other losses tame it, as they do their slopes.
        X = Latent.at(self.sweep, theta._flat(), 1 / self._stiffness, shards=self._shards)
        return plain_fit(X, theta, self.free, self._symmetric, self.scaled_l2)

    def _point_at(self, space: SearchSpace, probe: Probe) -> Point:
        losses = probe.latent_loss, probe.true_loss, self._penalty(probe), probe.squared_error
        return Point.from_list([*space.unpack(probe.x), *losses])

    def _descend(
        self, space: SearchSpace, curvature: Curvature, here: Probe, l2: float
    ) -> Probe | None:
        """A lower point along the L-BFGS direction, by backtracking; None if there is none."""
        refit = self._update_scaling(space, curvature, here, l2)
        scaling = self.memory["scaling"]
        there, (half_slope,) = space.test(curvature.propose(here, l2, scaling, refit), here.leak)
        slope, trials = 2 * half_slope, 1
        while slope < 0:
            shorter = policy.shortening(there.objective(l2) - here.objective(l2), slope)
            if shorter == 1:
                curvature.learn(here, there, l2)
                return there
            if trials == policy.LINE_SEARCH_TRIALS:
                break
            slope, trials = slope * shorter, trials + 1
            del there  # before the pass, where memory peaks
            there = space.probe(here.x + curvature.step.mul_(shorter), here.leak)
        return None

    def _update_scaling(
        self, space: SearchSpace, curvature: Curvature, here: Probe, l2: float
    ) -> bool:
        """Renew the initial inverse Hessian when it is due, and say whether to refit its size."""
        memory, target = self.memory, self.target
        steps, sparse = memory["schedule"]["steps"], target.is_sparse
        kind, refit = policy.renewal(steps, curvature.pairs_seen, sparse, space.scaling_by_row_size)
        if kind == "shared":
            memory["scaling"] = space.shared_scaling(here.x, l2 / self._stiffness)
        elif kind == "sized":
            memory["scaling"] = space.sized_scaling(here.x, l2 / self._stiffness)
        elif kind == "by row":
            density, share_left = target.relative_density, here.true_loss / self._nothing
            clipped = policy.clipped_weight(share_left) * density * self._objective.zero_weight
            memory["scaling"] = space.scaling_by_row(here.x, l2, clipped, density * self._stiffness)
        return refit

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
from .rounds import Neighbourhood, hold_back, is_large, longest_round
from .sampling import Sampling, SamplingMemory
from .search_space import Probe, SearchSpace
from .warm_up import is_mostly_negative, plain_fit

_objective = attrgetter("true_objective")


class LBFGSMemory(TypedDict, total=False):
    """Filled by the first step."""

    schedule: ScheduleMemory
    curvature: CurvatureMemory
    probe: list[Any]  # the fields of the Probe where the search is; the best point may be another
    first: list[Any]  # the factors where it will begin, if those are not the best point's
    frozen_size: float
    scaling: list[Tensor]
    round: int  # the iterations in the next step; only where that is a round on a list
    misses: int  # such rounds in a row that missed so much that they gained nothing
    sampling: SamplingMemory  # only where the next step is a sampled round


class ScaledLBFGS(Solver):
    """L-BFGS whose initial inverse Hessian is (HHᵀ)⁻¹ for W and (WᵀW)⁻¹ for H.

    On small problems each row of W and column of H soon gets an inverse Hessian of its own.

    It lowers the true loss, by way of smoother ones. The search may climb out of a local minimum,
    but the model always holds the best point so far: a step can leave it unchanged, never worse.
    On a large sparse matrix, a step is a round of several iterations; if those sample X's zeros,
    the loss that ``step`` returns is an estimate.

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
    _sampling: Sampling | None = None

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
        memory = self.memory
        is_searching = "schedule" in memory and "sampling" not in memory
        return not is_searching or Schedule(memory["schedule"]).is_settled

    def start(self, theta: Factors) -> Point:
        self._neighbourhood = self._views = self._curvature = None
        return self._measure_roughly(theta)

    def advance(self, best: Point) -> Point:
        memory = self.memory
        if self._views is None or self._views[0] is not memory:  # loading a state replaces it
            space = SearchSpace(self.sweep, self.target, best.theta, self.free, self._symmetric)
            self._views, self._curvature, self._sampling = (memory, space), None, None
            self._nothing = self._objective.loss_of_nothing(self.target)
            self._stiffness = self._objective.stiffness(self.target)
        space = self._views[1]
        if "schedule" not in memory:
            best = self._begin(best)
            if "sampling" in memory:
                return best
        if "sampling" in memory:
            return self._sampled_round(best)
        if "probe" not in memory:
            best = self._first_probe(space, best)
        here = self._round(space, best) if "round" in memory else self._iterate(space, best)
        if here.true_loss + self._penalty(here) < best.true_objective:
            best = self._point_at(space, here)
        if memory.get("misses", 0) >= policy.MOST_MISSES:  # no list holds: X has no geometry
            del memory["round"], memory["misses"]
            self._neighbourhood = None
            self._sample_from(best)
        return best

    def _begin(self, start: Point) -> Point:
        """Choose how the fit begins, and give the best point so far."""
        memory, target, free, best = self.memory, self.target, self.free, start
        # A start that has most of X's zeros ends lowest, even if a plain fit is ahead for now.
        is_sparse = target.is_sparse and is_mostly_negative(start.theta, target, free.offset)
        if start.true_objective > policy.DOUBTFUL * self._nothing and (free.W or free.H):
            theta = start.theta._replace(offset=0.0) if is_sparse and free.offset else start.theta
            best = min(start, self._measure_roughly(self._plain_fit(theta)), key=_objective)
        if not is_sparse or best is not start:
            self._sample_from(best)
        elif longest_round(target, self.model.rank):
            memory["round"] = policy.ROUND
        if is_sparse and best is not start:
            memory["first"] = list(start.theta)
        share_left = (start if is_sparse else best).true_loss / self._nothing
        memory["schedule"] = Schedule.first_memory(
            best is not start, best.true_objective, share_left
        )
        if (steady := self.options.get("leak")) is not None:  # older states lack the option
            memory["schedule"].update({"steady": steady, "share": 0.0})
        return best

    def _plain_fit(self, theta: Factors) -> Factors:
        # At Θ = offset, Z is X itself for squares. Other losses tame it, as they do their slopes.
        X = Latent.at(self.sweep, theta._flat(), 1 / self._stiffness, shards=self._shards)
        return plain_fit(X, theta, self.free, self._symmetric, self.scaled_l2)

    def _first_probe(self, space: SearchSpace, best: Point) -> Point:
        """Begin L-BFGS. If that is at the best point, its true loss replaces any estimate."""
        memory, schedule = self.memory, self.memory["schedule"]
        is_elsewhere = "first" in memory
        x = space.pack(Factors(*memory.pop("first", best.theta)))
        local = self._near(space, x) if "round" in memory else space
        here = local.probe(x, Schedule(schedule).leak)
        memory["probe"], memory["frozen_size"] = list(here), space.frozen_size()
        if is_elsewhere or not best._is_estimate:
            return best
        best = self._point_at(space, here)
        schedule["start"] = max(schedule["start"], best.true_objective)
        return best

    @property
    def _may_sample(self) -> bool:
        """A steady leak or a frozen factor asks for plain descent, unless passes are very dear."""
        is_plain = self.options.get("leak") is not None or not (self.free.W and self.free.H)
        return is_large(self.target) or not is_plain

    def _measure_roughly(self, theta: Factors) -> Point:
        return self._judge(theta) if self._may_sample else self.measure(theta)

    def _sample_from(self, point: Point) -> None:
        """Make the next steps sampled rounds, if those serve."""
        if self._may_sample and self.free.W and self.free.H and self._sampled is not None:
            self.memory["sampling"] = self._sampler().first_memory(point.theta)

    def _sampler(self) -> Sampling:
        if self._sampling is None:
            assert self._sampled is not None
            self._sampling = Sampling(self._sampled, self.target, self._symmetric, self.free.offset)
        return self._sampling

    def _sampled_round(self, best: Point) -> Point:
        sampler, state = self._sampler(), self.memory["sampling"]
        leak = self.options.get("leak") or 0.0
        point = self._judge(sampler.round(state, best.theta.offset, self.scaled_l2, leak))
        if point.true_objective < best.true_objective:
            best = point
        else:
            state.update(sampler.first_memory(best.theta, state["rounds"], state["setbacks"] + 1))
        if sampler.is_over(state):
            del self.memory["sampling"]
        return best

    def _round(self, space: SearchSpace, best: Point) -> Probe:
        """Iterate on the entries that matter near the present point; then measure exactly."""
        memory, schedule = self.memory, Schedule(self.memory["schedule"])
        start, before = memory["probe"][0], Probe(*memory["probe"]).true_loss
        local = self._near(space, start)
        if local is space:
            memory["misses"] = policy.MOST_MISSES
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
        memory["round"] = policy.next_round(memory["round"], longest, seen, here.true_loss)
        is_miss = policy.is_miss(before, seen, here.true_loss)
        memory["misses"] = (memory.get("misses", 0) + 1) * is_miss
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
        schedule.record(here.true_loss + self._penalty(here), stuck, behind=best._is_estimate)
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

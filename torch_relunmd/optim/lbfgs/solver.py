"""Scaled L-BFGS, the default solver."""

from __future__ import annotations

from typing import Any, TypedDict

from torch import Tensor

from ... import checks
from ...kernels import Factors, ResidualPass, around
from ...models import FactorModel, ReLUNMD, SignedNMD, SymmetricReLUNMD
from ...target import Matrix, Target
from ..base import Point, Solver
from ..updates.algebra import balanced
from .compiled import curvature_for
from .curvature import Curvature, CurvatureMemory
from .rounds import FIRST_ROUND, Neighbourhood, longest_round, next_round
from .schedule import Schedule, ScheduleMemory
from .search_space import Probe, SearchSpace
from .warm_up import symmetric_warmed_up, warmed_up

_RESCALE_EVERY = 4
# Preconditioning by row halves the steps, but costs r times the factors in memory and traffic.
_BY_ROW_AFTER, _BY_ROW_EVERY, _BY_ROW_ENTRIES = 16, 40, 1 << 22
# The rows of a sparse matrix differ far more, and its passes are dear beside its factors. So
# it is scaled by row at once, and anew the more often while the fit is young.
_SPARSE_EVERY, _SPARSE_ENTRIES = 10, 1 << 25
_PACED_STEPS = 200  # a shorter fit ends before a high leak has paid
_SAFELY_WITHIN = 0.95  # of the tolerance; a round sees a little less than the true error
_SUFFICIENT_DECREASE = 1e-4
_LINE_SEARCH_TRIALS = 10
# Over the loss of Θ = 0: a true loss above the first makes a start cold, and a latent loss above
# the second then makes it too large. The latent loss alone is high for many polished models.
_COLD, _OVERSIZED = 0.9, 4.0


class LBFGSMemory(TypedDict, total=False):
    """Filled by the first step."""

    schedule: ScheduleMemory
    curvature: CurvatureMemory
    probe: list[Any]  # the fields of the Probe where the search is; the best point may be another
    frozen_size: float
    scaling: list[Tensor]
    sparse: bool  # older states lack it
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
    """

    models = (ReLUNMD, SymmetricReLUNMD, SignedNMD)
    minimises_true_loss = True
    takes_ceiling = True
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
    ) -> None:
        super().__init__(model, X, mask=mask, l2=l2)
        self.add_options(history_size=checks.whole_number(history_size, "history_size", 1))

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
        space = self._views[1]
        if "schedule" not in memory:
            self._begin(space, best)
        here = self._round(space, best) if "round" in memory else self._iterate(space, best)
        penalty = self._penalty(here)
        if here.true_loss + penalty < best.true_objective:
            return Point(space.unpack(here.x), here.latent_loss, here.true_loss, penalty)
        return best

    def _round(self, space: SearchSpace, best: Point) -> Probe:
        """Iterate on the entries that matter near the present point; then measure exactly."""
        memory, schedule = self.memory, Schedule(self.memory["schedule"])
        local = self._near(space, memory["probe"][0])
        if local is space:
            return self._iterate(space, best)
        for _ in range(memory["round"]):
            guess = self._iterate(local, best)
            error = self.target.relative_error(guess.true_loss)
            if schedule.cycle_is_over or error < _SAFELY_WITHIN * self._tolerance:
                break
        del local  # its list, before the next is made
        here = self._near(space, guess.x).probe(guess.x, schedule.leak)
        longest = longest_round(self.target, self.model.rank)
        memory["round"] = next_round(memory["round"], longest, guess.true_loss, here.true_loss)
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

    def _begin(self, space: SearchSpace, start: Point) -> None:
        theta, excess = start.theta, start.latent_loss / self.target.scaled_norm**2
        cold = start.true_loss / self.target.scaled_norm**2 > _COLD
        if cold and excess > _OVERSIZED and self.free.W and self.free.H:
            theta = theta.rescaled(excess**-0.5)._replace(offset=theta.offset)
        in_rounds = longest_round(self.target, self.model.rank) > 0
        # A start that is as sparse as X gains less from warming up than its searches would cost.
        if cold and not (in_rounds and self._around(theta)):
            theta = self._warmed_up(theta)
        sparse = self.target.fullness < 1
        has_time = in_rounds or self._budget is None or self._budget >= _PACED_STEPS
        schedule = Schedule.first_memory(cold, paced=sparse and has_time)
        x = space.pack(theta)
        if in_rounds:
            self.memory["round"], space = FIRST_ROUND, self._near(space, x)
        self.memory.update(
            {
                "schedule": schedule,
                "sparse": sparse,
                "probe": list(space.probe(x, Schedule(schedule).leak)),
                "frozen_size": space.frozen_size(),
            }
        )

    def _warmed_up(self, theta: Factors) -> Factors:
        if self._symmetric:
            return symmetric_warmed_up(theta, self.sweep) if self.free.W else theta
        return warmed_up(theta, self.target, self.model._residual_pass, self.free, self.scaled_l2)

    def _descend(
        self, space: SearchSpace, curvature: Curvature, here: Probe, l2: float
    ) -> Probe | None:
        """A lower point along the L-BFGS direction, by backtracking; None if there is none."""
        refit = self._update_scaling(space, curvature, here, l2)
        scaling = self.memory["scaling"]
        there, (half_slope,) = space.test(curvature.propose(here, l2, scaling, refit), here.leak)
        slope, trials = 2 * half_slope, 1
        while slope < 0:
            rise = there.objective(l2) - here.objective(l2)
            if rise <= _SUFFICIENT_DECREASE * slope:
                curvature.learn(here, there, l2)
                return there
            if trials == _LINE_SEARCH_TRIALS:
                break
            shorter = min(0.5, max(0.1, -slope / (2 * (rise - slope))))  # the parabola's minimum
            slope, trials = slope * shorter, trials + 1
            del there  # before the pass, where memory peaks
            there = space.probe(here.x + curvature.step.mul_(shorter), here.leak)
        return None

    def _update_scaling(
        self, space: SearchSpace, curvature: Curvature, here: Probe, l2: float
    ) -> bool:
        """Renew the initial inverse Hessian when it is due, and say whether to refit its size."""
        memory, pairs = self.memory, curvature.pairs_seen
        due = pairs < 3 or pairs % _RESCALE_EVERY == 0
        steps, sparse = memory["schedule"]["steps"], memory.get("sparse", False)
        age = steps if sparse else steps - _BY_ROW_AFTER
        every = min(_SPARSE_EVERY * (1 + steps // 200), _BY_ROW_EVERY) if sparse else _BY_ROW_EVERY
        most = _SPARSE_ENTRIES if sparse else _BY_ROW_ENTRIES
        by_row = age >= 0 and 0 < space.scaling_by_row_size <= most
        if not (by_row or sparse):
            if due:
                memory["scaling"] = space.shared_scaling(here.x, l2)
        elif age % every == 0 or not pairs:
            if not by_row:
                memory["scaling"] = space.sized_scaling(here.x, l2)
                return True
            # The nearer the fit, the shorter the steps, and the fewer clipped entries come up.
            error = self.target.relative_error(here.true_loss)
            clipped_weight = min(max(0.2 * error**0.5, 1e-4), 0.1)
            memory["scaling"] = space.scaling_by_row(
                here.x, l2, clipped_weight, self.target.fullness
            )
            return True
        return due

    @property
    def _has_two_free_factors(self) -> bool:
        return self.free.W and self.free.H and not self._symmetric

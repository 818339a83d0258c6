"""``l2="auto"``: follow a path of penalties, and keep the one that predicts held-out entries."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from .. import deadline
from ..kernels import Factors, Objective
from ..models.base import seeded_generator
from ..optim import ScaledLBFGS
from ..target import Target
from .held_out import (
    SHARE,
    HeldOut,
    HeldOutLinks,
    hold_out,
    hold_out_links,
    holds_links,
    is_symmetric,
)
from .loop import fit_from, progress_bar
from .problem import Problem
from .result import Fit
from .stopping import Limits

# A small matrix is split several ways, until so many nonzeros judge it.
_ENOUGH_JUDGES, _SMALL_WORK, _MOST_SPLITS = 3000, 1 << 26, 4
# Each penalty is judged after every few steps, and left once these gain less than a share.
_STEPS, _MOST_STEPS, _GAIN = 5, 40, 0.002
_RATIO = 2.0  # of one penalty to the next
_CLEARLY_WORSE = 1.02  # one such penalty ends the path; else two in a row that gain nothing do
# Where the held-out error falls nearly as fast as the penalty, X has no noise at this level.
_NOISELESS, _LONG_STRIDE, _NEGLIGIBLE = 0.7, 8.0, 1e-5
_LEAK = 0.1  # on the path; the last fit lowers the true loss, as encode does
_SEARCH_TIME = 0.75  # of max_time
# The last fit begins near its end, and takes at least a third as many steps as the path did.
_STALL, _LEAST_STEPS = 0.02, 15
# Among links, the zeros together weigh so many times the ones: the usual rate of negative sampling.
_ZEROS_PER_LINK = 5


class _Stage(NamedTuple):
    badness: float
    l2: float
    thetas: list[Factors]  # one for each split


def zero_weight_for(target: Target) -> float:
    """Among links a zero may be one that is missing, so it says less than a one does."""
    if target.mask is not None or target.is_weighted or not holds_links(target):
        return 1.0
    return min(1.0, _ZEROS_PER_LINK * target.density / (1 - target.density))


def fit_to_predict(
    problem: Problem, rank: int, start: str | Factors, limits: Limits, progress: bool | None
) -> Fit:
    """Choose the penalty, and fit all of X with it. The start "auto" is the path's best point."""
    solver = replace(problem, l2=1.0).prepare(1, "random")[0]  # raises now what the last fit would
    path, interrupted = _Path(problem, rank, limits), False
    try:
        with progress_bar(False if problem.target.shards.index else progress, desc="l2") as bar:
            path.follow(bar)
    except KeyboardInterrupt:
        interrupted, limits = True, replace(limits, max_time=0.0)
    if path.best is not None:
        problem = replace(problem, l2=path.chosen_l2())
        if start == "auto" or interrupted:
            start = path.best.thetas[0]
            if isinstance(solver, ScaledLBFGS) and problem.l2:
                problem = replace(problem, solver_options={"leak": 0.0, **problem.solver_options})
                stall = _STALL if limits.stall is None else limits.stall
                limits = replace(
                    limits, stall=stall, least_steps=max(_LEAST_STEPS, path.steps // 3)
                )
    fit = fit_from(problem, rank, start, limits, progress)
    return replace(fit, stop_reason="interrupted") if interrupted else fit


class _Path:
    """Each fit starts from the one before, so that the whole path costs about as much as one."""

    def __init__(self, problem: Problem, rank: int, limits: Limits) -> None:
        self._problem = replace(problem, solver="auto", solver_options={"leak": _LEAK})
        self._rank, self._limits = rank, limits
        if limits.max_time is not None:
            self._limits = limits.shared_by(1 / _SEARCH_TIME)
        self._objective = (problem.objective or Objective()).scaled_for(problem.target)
        self._splits: list[HeldOut | HeldOutLinks] = []
        self._badness: dict[float, float] = {}
        self.best: _Stage | None = None
        self.steps = 0

    def follow(self, bar: Any) -> None:
        with suppress(deadline.OutOfTime), self._limits.enforced(self._problem.target.shards):
            self._follow(bar)

    def _follow(self, bar: Any) -> None:
        self._splits = list(self._split())
        if not self._splits:
            return
        first, highest = self._first()
        self.best = first
        stage, misses, ratio = self._settled(first.l2, first.thetas, bar), 0, _RATIO
        while misses < 2 and not self._out_of_time and stage.l2:
            l2, record = stage.l2 / ratio, min(self._badness.values())
            last, stage = (
                stage,
                self._settled(l2 * (l2 > _NEGLIGIBLE * first.l2), stage.thetas, bar),
            )
            ratio = _LONG_STRIDE if stage.badness < _NOISELESS * last.badness else _RATIO
            misses = 0 if stage.badness < (1 - _GAIN) * record else misses + 1
            misses += stage.badness > _CLEARLY_WORSE * record
        while (best := self.best) and best.l2 == max(self._badness) and not self._out_of_time:
            if not 0 < best.l2 * _RATIO <= highest:
                break
            self._settled(best.l2 * _RATIO, best.thetas, bar)

    def chosen_l2(self) -> float:
        """The lowest point of a parabola through the best penalty and its two neighbours."""
        assert self.best is not None
        tried = sorted({*self._badness, self.best.l2})
        at = tried.index(self.best.l2)
        if not (0 < at < len(tried) - 1 and tried[at - 1]):
            return self.best.l2
        (a, rise_a), (b, rise_b) = (
            (math.log(l2 / self.best.l2), self._badness[l2] - self.best.badness)
            for l2 in (tried[at - 1], tried[at + 1])
        )
        bend = 2 * (rise_a * b - rise_b * a)
        return self.best.l2 * math.exp((rise_a * b * b - rise_b * a * a) / bend if bend else 0.0)

    @property
    def _out_of_time(self) -> bool:
        return self._limits.out_of_time(self._problem.target.shards)

    def _split(self) -> Iterator[HeldOut | HeldOutLinks]:
        target, generator = self._problem.target, seeded_generator(self._problem.seed)
        if SHARE * target.nnz < 1:
            return
        # With its mirror image in sight, an entry would not be hidden.
        symmetric = self._problem.symmetric or is_symmetric(target)
        hide = hold_out_links if holds_links(target) else hold_out
        affordable = _SMALL_WORK / (math.prod(target.whole_shape) * (self._rank + 8))
        for _ in range(
            math.ceil(min(_ENOUGH_JUDGES / (SHARE * target.nnz), affordable, _MOST_SPLITS))
        ):
            split = hide(target, SHARE, generator, symmetric)
            if 0 < split.rest.nnz < target.nnz:
                yield split

    def _first(self) -> tuple[_Stage, float]:
        """Where the path begins, and the highest penalty to try.

        A penalty erases the components whose singular values are below it, and they are slow to
        grow again. So the path begins below the last one.
        """
        problem, starts = self._problem, []
        shrinkage = 1 / self._objective.stiffness(problem.target)  # this SVD is of weights · X
        for split in self._splits:
            theta = replace(problem, target=split.rest).prepare(self._rank, "svd")[1]
            deadline.check_jointly()  # or the start may be a blank one
            starts.append(theta.rescaled(shrinkage)._replace(offset=theta.offset))
        sizes = theta.H.square().sum(1) * problem.target.scale * (1 + problem.symmetric)
        least, most = (problem.target.shards.each(float(own))[0] for own in sizes.aminmax())
        return _Stage(math.inf, max(least, 1e-3 * most) / _RATIO, starts), most / _RATIO**0.5

    def _settled(self, l2: float, thetas: list[Factors], bar: Any) -> _Stage:
        """Descend at this penalty for as long as the held-out entries gain by it."""
        descents = []
        for split, theta in zip(self._splits, thetas, strict=True):
            if split.rest.signed:  # a high penalty drives the threshold to where it has no slope
                theta = theta._replace(offset=min(theta.offset, 0.0))
            solver, theta = replace(self._problem, target=split.rest, l2=l2).prepare(
                self._rank, theta
            )
            descents.append(solver.points(theta))
            next(descents[-1])
        most = (
            _MOST_STEPS
            if self._limits.max_iter is None
            else min(self._limits.max_iter, _MOST_STEPS)
        )
        before, thetas = min(self._badness.values(), default=math.inf), list(thetas)
        for step in range(most + 1):
            if step:
                thetas = [next(descent).theta for descent in descents]
            if not self._badness:  # in case the time ends before the first verdict
                self.best = _Stage(math.inf, l2, thetas)
            is_last = step == most or self._out_of_time
            if is_last or (step and step % _STEPS == 0):
                pairs = zip(self._splits, thetas, strict=True)
                badness = sum(split.badness(theta, self._objective) for split, theta in pairs)
                stage = _Stage(badness, l2, thetas)
                if is_last or badness > (1 - _GAIN) * before:
                    break
                before = badness
        self._badness[l2], self.steps = stage.badness, self.steps + step
        if self.best is None or stage.badness < self.best.badness:
            self.best = stage
        if bar is not None:
            bar.set_postfix_str(f"best {self.best.l2:.3g}", refresh=False)
            bar.update()
        return stage

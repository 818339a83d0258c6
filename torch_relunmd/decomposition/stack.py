"""Fit many matrices: together where that saves time, and else one after another."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from .. import checks
from ..kernels import Factors
from ..models.base import read_offset
from ..optim.lbfgs.solver import HISTORY_SIZE, ScaledLBFGS
from ..optim.lbfgs.stack import StackLBFGS, StackMember, StackSpace, can_stack
from ..optim.registry import solver_named
from .loop import in_turns, shows_progress
from .problem import Problem
from .rank import search_rank
from .result import Fit
from .stopping import Limits

_RANK_STEP = 8  # ranks that round up alike share a group; the kernel pads them so anyway
# Of the factors in a group. It bounds the memory, at about 4·(r + 40) bytes for each.
_GROUP_ENTRIES = 1 << 18
_LEAST_GROUP = 4  # fewer are quicker alone


class Job(NamedTuple):
    problem: Problem
    rank: int | None  # None to search for one that reaches the tolerance
    start: str | Factors


def fit_alone(job: Job, limits: Limits, progress: bool | None) -> Fit:
    def fit_at(rank: int, start: str | Factors, limits: Limits) -> Fit:
        return in_turns([job.problem.stepping(rank, start, limits, progress)])[0]

    if job.rank is None:
        return search_rank(job.problem, str(job.start), limits, fit_at)
    return fit_at(job.rank, job.start, limits)


def fit_all(jobs: Sequence[Job], limits: Limits, progress: bool | None) -> list[Fit]:
    """They share ``max_time``. After Ctrl-C, those that have not begun keep their start."""
    fits: dict[int, Fit] = {}
    with _progress_bar(progress, len(jobs)) as finished:
        for group in _groups(jobs):
            own = limits
            interrupted = any(fit.stop_reason == "interrupted" for fit in fits.values())
            if interrupted:
                own = replace(limits, max_time=0.0)
            elif limits.max_time is not None:
                left = (limits.max_time - (now := limits.seconds())) / (len(jobs) - len(fits))
                own = replace(limits, max_time=now + left * len(group))
            found = _fit_group([jobs[number] for number in group], own, finished)
            for number, fit in zip(group, found, strict=True):
                fits[number] = replace(fit, stop_reason="interrupted") if interrupted else fit
    return [fits[number] for number in range(len(jobs))]


def _fit_group(jobs: list[Job], limits: Limits, finished: Callable[[], object]) -> list[Fit]:
    if len(jobs) == 1:
        fit = fit_alone(jobs[0], limits, progress=False)
        finished()
        return [fit]
    first, ranks = jobs[0].problem, [job.rank or 0 for job in jobs]
    history_size = first.solver_options.get("history_size", HISTORY_SIZE)
    stack = StackLBFGS(
        StackSpace(first.target.shape, max(ranks), has_offset=read_offset(first.offset)[1]),
        like=first.target.nonzeros.values,
        most_lanes=2 * len(jobs),  # each may have a rival
        history_size=checks.whole_number(history_size, "history_size", 1),
    )
    members = (
        replace(job.problem, solver=StackMember, solver_options={"stack": stack}) for job in jobs
    )
    steppings = [
        member.stepping(rank, job.start, limits, progress=False)
        for member, rank, job in zip(members, ranks, jobs, strict=True)
    ]
    return in_turns(steppings, finished)


def _groups(jobs: Sequence[Job]) -> Iterator[list[int]]:
    alike: defaultdict[Hashable, list[int]] = defaultdict(list)
    for number, job in enumerate(jobs):
        alike[_kind(job)].append(number)
    for kind, numbers in alike.items():
        problem, rank, _ = jobs[numbers[0]]
        most = _GROUP_ENTRIES // (sum(problem.target.shape) * rank) if kind and rank else 1
        parts = -(-len(numbers) // max(most, 1))
        for group in (numbers[part::parts] for part in range(parts)):
            yield from [group] if len(group) >= _LEAST_GROUP else ([own] for own in group)


def _kind(job: Job) -> Hashable:
    """Equal for jobs that can step together; None for one that cannot."""
    (problem, rank, _), options = job, job.problem.solver_options
    is_default = solver_named(problem.solver) is ScaledLBFGS and options.keys() <= {"history_size"}
    target = problem.target
    if (
        not (rank and is_default)
        or problem.symmetric
        or not can_stack(target, rank, problem.ceiling)
    ):
        return None
    return target.shape, target.dtype, -(-rank // _RANK_STEP), problem.offset == "learn"


@contextlib.contextmanager
def _progress_bar(progress: bool | None, count: int) -> Iterator[Callable[[], object]]:
    if not shows_progress(progress):
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=count, unit="matrix", leave=False) as bar:
        yield bar.update

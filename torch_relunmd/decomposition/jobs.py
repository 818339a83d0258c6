"""Fit one matrix, or many."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..kernels import Factors
from .loop import fit_from, progress_bar
from .penalty import fit_to_predict
from .problem import Problem
from .rank import search_rank
from .result import Fit
from .stopping import Limits


class Job(NamedTuple):
    problem: Problem
    rank: int | None  # None to search for one that reaches the tolerance
    start: str | Factors
    chooses_l2: bool = False


def fit_alone(job: Job, limits: Limits, progress: bool | None) -> Fit:
    fit_at = partial(fit_from, job.problem, progress=progress)
    if job.rank is None:
        return search_rank(job.problem, str(job.start), limits, fit_at)
    if job.chooses_l2:
        return fit_to_predict(job.problem, job.rank, job.start, limits, progress)
    return fit_at(job.rank, job.start, limits)


def fit_all(jobs: Sequence[Job], limits: Limits, progress: bool | None) -> list[Fit]:
    """They share ``max_time``. After Ctrl-C, those that have not begun get no time."""
    fits: list[Fit] = []
    with progress_bar(progress, total=len(jobs), unit="matrix") as bar:
        for job in jobs:
            if fits and fits[-1].stop_reason == "interrupted":
                fit = fit_alone(job, replace(limits, max_time=0.0), progress=False)
                fits.append(replace(fit, stop_reason="interrupted"))
            else:
                fits.append(fit_alone(job, limits.shared_by(len(jobs) - len(fits)), progress=False))
            if bar is not None:
                bar.update()
    return fits

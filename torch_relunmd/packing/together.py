"""Pack several matrices in step, so that the fits that they need can run as one stack."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

from ..decomposition.result import Fit, uninterrupted
from ..decomposition.stack import Job, fit_all
from ..decomposition.stopping import Limits

Result = TypeVar("Result")


class Request(NamedTuple):
    job: Job
    steps: int


# Work that yields each fit that it needs, and is sent the result.
Asking: TypeAlias = Generator[Request, Fit, Result]

_TOLERANCE = 1e-4


def finished(works: Sequence[Asking[Result]]) -> list[Result]:
    results: dict[int, Result] = {}
    answers: dict[int, Fit | None] = dict.fromkeys(range(len(works)))
    while answers:
        by_steps: defaultdict[int, dict[int, Job]] = defaultdict(dict)
        for number, fit in answers.items():
            try:
                job, steps = next(works[number]) if fit is None else works[number].send(fit)
                by_steps[steps][number] = job
            except StopIteration as end:
                results[number] = end.value
        answers = {}
        for steps, jobs in by_steps.items():
            fits = fit_all(list(jobs.values()), Limits.checked(_TOLERANCE, steps, None), False)
            answers.update(zip(jobs, map(uninterrupted, fits), strict=True))
    return [results[number] for number in range(len(works))]

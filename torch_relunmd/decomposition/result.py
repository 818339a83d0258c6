"""What a fit returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from ..models import FactorModel

StopReason: TypeAlias = Literal[
    "tol", "stalled", "precision", "max_iter", "max_time", "interrupted", "diverged"
]


class Record(NamedTuple):
    """The error after a step; step 0 is the start. Seconds count from the call, set-up included."""

    step: int
    seconds: float
    error: float


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The result of ``decompose``.

    Attributes:
        model: The best model seen.
        error: Its ‖X - model()‖ / ‖X‖ on the known entries.
        n_iter: The number of steps taken.
        stop_reason: "tol" (the error asked for was reached), "stalled", "precision" (rounding in
            the working dtype allows no lower error), "max_iter", "max_time", "interrupted"
            (Ctrl-C) or "diverged".
        history: One (step, seconds, error) record for the start and for each step.
    """

    model: FactorModel
    error: float
    n_iter: int
    stop_reason: StopReason
    history: list[Record] = field(repr=False)


def uninterrupted(fit: Fit) -> Fit:
    """Pass Ctrl-C on, for a caller whose own result could not say that it is unfinished."""
    if fit.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return fit

"""What a fit returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..models import FactorModel, ModelStack
from ..models.stack import flat_index

StopReason: TypeAlias = Literal[
    "tol", "stalled", "precision", "max_iter", "max_time", "interrupted", "diverged"
]


_GRAVITY = {"diverged": 1, "interrupted": 2}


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
        error_is_estimate: True if ``error`` is from a sample of the entries, since an exact pass
            would have overrun ``max_time``, or delayed Ctrl-C. ``model.error(X)`` is exact.
    """

    model: FactorModel
    error: float
    n_iter: int
    stop_reason: StopReason
    history: list[Record] = field(repr=False)
    error_is_estimate: bool = False

    @property
    def l2(self) -> float:
        """The penalty, as given or as chosen; the model remembers it."""
        return self.model.l2


@dataclass(frozen=True, kw_only=True)
class StackFit(Fit):
    """The result of ``decompose`` for a stack. ``fit[i, j]`` is the ``Fit`` of one matrix.

    Attributes:
        model: The best models seen; calling it gives the stack.
        error: That of the whole stack.
        n_iter: The most steps that a matrix took.
        stop_reason: "interrupted" or "diverged" if that is any matrix's. Else that of the matrix
            with the highest error.
        history: For each step, the error of the whole, and when the last matrix got there.
        fits: Each matrix's own result, in row-major order.
    """

    model: ModelStack  # type: ignore[assignment]
    fits: list[Fit] = field(repr=False)

    @classmethod
    def _of(cls, fits: list[Fit], norms: Sequence[float], batch_shape: Sequence[int]) -> StackFit:
        """``norms`` are those of the matrices."""
        largest = max(norms) or 1.0
        weights = np.divide(norms, largest) ** 2
        weights = weights / weights.sum() if weights.any() else weights + 1
        steps = max(len(fit.history) for fit in fits)
        seconds, squares = np.zeros((2, steps))
        for fit, weight in zip(fits, weights, strict=True):
            records = np.array(fit.history or [Record(0, 0.0, fit.error)])
            own = records[np.minimum(np.arange(steps), len(records) - 1)]
            seconds, squares = np.maximum(seconds, own[:, 1]), squares + weight * own[:, 2] ** 2
        worst = max(fits, key=lambda fit: (_GRAVITY.get(fit.stop_reason, 0), fit.error))
        return cls(
            model=ModelStack([fit.model for fit in fits], batch_shape),
            error=float(weights @ [fit.error**2 for fit in fits]) ** 0.5,
            n_iter=max(fit.n_iter for fit in fits),
            stop_reason=worst.stop_reason,
            history=[*map(Record, range(steps), seconds.tolist(), np.sqrt(squares).tolist())],
            error_is_estimate=any(fit.error_is_estimate for fit in fits),
            fits=fits,
        )

    @property
    def l2(self) -> float:
        """The median of the matrices' penalties; with "auto", each has its own."""
        return float(np.median([fit.l2 for fit in self.fits]))

    def __getitem__(self, index: int | tuple[int, ...]) -> Fit:
        return self.fits[flat_index(index, self.model.shape)]


def uninterrupted(fit: Fit) -> Fit:
    """Pass Ctrl-C on, for a caller whose own result could not say that it is unfinished."""
    if fit.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return fit

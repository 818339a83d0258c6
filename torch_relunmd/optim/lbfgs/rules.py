"""What scaled L-BFGS decides from plain numbers, for one matrix or for each of a stack."""

from __future__ import annotations

from typing import Literal

from ...kernels import Factors
from ...target import Target
from ..base import Point

LINE_SEARCH_TRIALS = 10
_SUFFICIENT_DECREASE = 1e-4
_RESCALE_EVERY = 4
# Preconditioning by row halves the steps, but costs r times the factors in memory and traffic.
_BY_ROW_AFTER, _BY_ROW_EVERY, BY_ROW_ENTRIES = 16, 40, 1 << 22
# The rows of a sparse matrix differ far more, and its passes are dear beside its factors. So
# it is scaled by row at once, and anew the more often while the fit is young.
_SPARSE_EVERY, _SPARSE_ENTRIES = 10, 1 << 25
# Over the loss of Θ = 0: a true loss above the first makes a start cold, and a latent loss above
# the second then makes it too large. The latent loss alone is high for many polished models.
_COLD, _OVERSIZED = 0.9, 4.0

ScalingKind = Literal["shared", "sized", "by row"]


def is_cold(start: Point, target: Target) -> bool:
    return start.true_loss > _COLD * target.scaled_norm**2


def cut_to_size(cold_start: Point, target: Target) -> Factors:
    theta, excess = cold_start.theta, cold_start.latent_loss / target.scaled_norm**2
    return (
        theta.rescaled(excess**-0.5)._replace(offset=theta.offset) if excess > _OVERSIZED else theta
    )


def renewal(
    steps: int, pairs: int, sparse: bool, by_row_size: int
) -> tuple[ScalingKind | None, bool]:
    """The kind of preconditioner that is due, if any; and whether to refit its size."""
    due = pairs < 3 or pairs % _RESCALE_EVERY == 0
    age = steps if sparse else steps - _BY_ROW_AFTER
    by_row = age >= 0 and 0 < by_row_size <= (_SPARSE_ENTRIES if sparse else BY_ROW_ENTRIES)
    if not (by_row or sparse):
        return "shared" if due else None, due
    every = min(_SPARSE_EVERY * (1 + steps // 200), _BY_ROW_EVERY) if sparse else _BY_ROW_EVERY
    if age % every and pairs:
        return None, due
    return "by row" if by_row else "sized", True


def clipped_weight(true_loss: float, target: Target) -> float:
    """The nearer the fit, the shorter the steps, and the fewer clipped entries come up."""
    return min(max(0.2 * float(target.relative_error(true_loss) ** 0.5), 1e-4), 0.1)


def shortening(rise: float, slope: float) -> float:
    """1 if a step went down far enough. Else what to multiply it by: the parabola's minimum."""
    if rise <= _SUFFICIENT_DECREASE * slope:
        return 1.0
    return min(0.5, max(0.1, -slope / (2 * (rise - slope))))

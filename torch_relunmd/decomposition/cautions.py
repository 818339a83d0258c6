"""What a user should be told of a finished fit."""

from __future__ import annotations

from ..linalg import exact_arithmetic, gram, thin_product
from ..target import Target
from .result import Fit
from .stopping import DEFAULT_MAX_ITER, Limits

_ERASED = 0.03  # the norm of WH, over that of X
_WILD = 1.5  # an unknown entry, over the largest known one
_SEARCHED_ENTRIES, _ENTRIES_AT_ONCE = 1 << 24, 1 << 19


def caution(fit: Fit, target: Target, limits: Limits, max_error: float | None) -> str | None:
    message = _unfinished(fit, limits, max_error)
    if message or not (fit.n_iter and target.nnz) or fit.stop_reason == "interrupted":
        return message
    with exact_arithmetic(target.device):
        return _erased(fit, target) or _wild(fit, target)


def _unfinished(fit: Fit, limits: Limits, max_error: float | None) -> str | None:
    if fit.stop_reason == "diverged":
        return "The solver diverged; this is the best model before that. Try solver='auto'."
    if max_error is not None and fit.error > max_error and fit.stop_reason != "interrupted":
        return (
            f"No rank reached max_error={max_error:g}; the nearest was {fit.error:.3g} at rank "
            f"{fit.model.rank} ({fit.stop_reason}). Allow more time, or use float64."
        )
    if fit.stop_reason == "max_iter" and not limits.has_budget:
        return (
            f"The error was still falling after {DEFAULT_MAX_ITER} steps; pass max_iter or "
            "max_time to go further."
        )
    return None


def _erased(fit: Fit, target: Target) -> str | None:
    if not fit.l2:
        return None
    W, H, _ = fit.model._scaled(target)
    if (
        target.relative_error(abs(target.shards.total(float((gram(W) * gram(H.T)).sum()))))
        > _ERASED
    ):
        return None
    return (
        f"l2={fit.l2:g} erased the model: its factors are nearly zero. A penalty must be far below "
        'the largest singular value of X; lower it, or pass l2="auto".'
    )


def _wild(fit: Fit, target: Target) -> str | None:
    """Of a large matrix, only the rows with the largest codes are searched."""
    if not target.shards.any(target.mask is not None) or fit.model.ceiling is not None:
        return None
    (W, H, offset), values, highest = fit.model._scaled(target), target.nonzeros.values, 0.0
    count = min(len(W), max(1, _SEARCHED_ENTRIES // H.shape[1]))
    W = W[(W @ gram(H.T) * W).sum(1).topk(count).indices]
    for rows in W.split(max(1, _ENTRIES_AT_ONCE // H.shape[1])):
        block = thin_product(rows, H)
        highest = max(highest, float((block.abs_() if target.signed else block).max()) + offset)
    known = float(values.abs().max()) if len(values) else 0.0
    highest, known = (max(target.shards.each(own)) * target.scale for own in (highest, known))
    if highest <= _WILD * known:
        return None
    advice = 'a larger l2, or l2="auto"' if fit.l2 else 'l2="auto"'
    return (
        f"The model fills in unknown entries with values up to {highest:.3g}, but the largest "
        f"known one is {known:.3g}. To predict them, pass {advice}."
    )

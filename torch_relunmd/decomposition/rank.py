"""Choose the rank: from a ratio, or by searching for one that reaches an error."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from .. import checks
from ..kernels import Factors
from ..optim.updates.algebra import balanced
from .problem import Problem
from .result import Fit
from .stopping import Limits


def rank_for_ratio(problem: Problem, ratio: float) -> int:
    """The largest rank whose factors have at most ratio · nnz entries."""
    ratio = checks.real_number(ratio, "ratio", 0, strict=True)
    (m, n), nnz = problem.target.whole_shape, problem.target.nnz
    if not nnz:
        raise ValueError("X has no nonzero entry, so no ratio gives a rank; pass rank= instead.")
    per_rank = n if problem.symmetric else m + n
    # The nudge keeps 0.29 · 100 from rounding down to 28.
    rank = math.floor(min(ratio * nnz / per_rank * (1 + 1e-12), 2.0**62))
    if not 1 <= rank <= min(m, n):
        raise ValueError(
            f"ratio={ratio:g} gives rank {rank}, but a {m}×{n} matrix takes 1 to {min(m, n)}. With "
            f"its {nnz} nonzeros, ratio must be at least {per_rank / nnz:.4g} and below "
            f"{per_rank * (min(m, n) + 1) / nnz:.4g}."
        )
    return rank


def search_rank(
    problem: Problem, init: str, limits: Limits, fit_at: Callable[[int, str | Factors, Limits], Fit]
) -> Fit:
    """Double the rank until a fit reaches ``limits.tol``, then bisect.

    Returns the smallest model that reached it, or else the one that came nearest.
    """
    highest = min(problem.target.whole_shape)
    failed = 0
    kept: Fit | None = None
    try:
        while True:
            start: str | Factors = init
            if kept is None or kept.stop_reason != "tol":
                rank = min(max(1, 2 * failed), highest)
            else:
                rank = (failed + kept.model.rank) // 2
                start = _truncated(problem, kept, rank)
            if rank == failed:
                break
            fit = fit_at(rank, start, replace(limits, give_up=rank < highest))
            if fit.stop_reason != "tol":
                failed = rank
            if kept is None or fit.stop_reason == "tol" or fit.error < kept.error:
                kept = fit
            if fit.stop_reason == "interrupted":
                return replace(kept, stop_reason="interrupted")
            if limits.out_of_time(problem.target.shards):
                return kept if kept.stop_reason == "tol" else replace(kept, stop_reason="max_time")
            if fit.stop_reason == "precision" and kept.stop_reason != "tol":
                return replace(kept, stop_reason="precision")
    except KeyboardInterrupt:
        if kept is None:
            raise
        return replace(kept, stop_reason="interrupted")
    assert kept is not None
    return kept


def _truncated(problem: Problem, fit: Fit, rank: int) -> Factors:
    W, H, offset = balanced(fit.model._scaled(problem.target), rank, problem.target.shards)
    return Factors(W, W.T if problem.symmetric else H, offset)

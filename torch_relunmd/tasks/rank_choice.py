"""Choose a rank by the error on entries that the fits were not shown."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch

from .. import checks
from ..decomposition import decompose
from ..decomposition.held_out import hold_out
from ..decomposition.result import uninterrupted
from ..linalg import exact_arithmetic
from ..models.base import seeded_generator
from ..table import format_table
from ..target import Matrix, Target

# Fits stop before they are exact, so a smaller difference of errors says nothing of the rank.
_TIE = 1e-3


@dataclass(frozen=True, kw_only=True, repr=False)
class RankChoice:
    """The result of ``choose_rank``. Print it for a table; ``plot.rank_choice`` draws it.

    Attributes:
        rank: The smallest rank whose held-out error is within 0.001 of the least.
        errors: For each rank, in rising order, the relative error on the held-out entries.
        training_errors: For each rank, the relative error on the entries that were fitted.
    """

    rank: int
    errors: dict[int, float]
    training_errors: dict[int, float]

    def __repr__(self) -> str:
        rows = [(rank, error, self.training_errors[rank]) for rank, error in self.errors.items()]
        verdict = f"Rank {self.rank} predicts the held-out entries best"
        if self.errors[self.rank] >= 1:
            verdict += ', but no better than zeros would; try l2="auto"'
        elif self.rank == max(self.errors) and len(self.errors) > 1:
            verdict += "; it is the largest tried, so try larger ones too"
        return f"{format_table(('rank', 'held-out error', 'training error'), rows)}\n{verdict}."


def choose_rank(
    X: Matrix,
    ranks: Iterable[int],
    *,
    held_out: float = 0.1,
    mask: Matrix | None = None,
    seed: int = 0,
    **options: Any,
) -> RankChoice:
    """Fit X (m, n) at each rank with some entries hidden, and see which rank predicts them best.

    Zeros are hidden as well as nonzeros. Of a large sparse matrix's zeros only a sample is, which
    is weighted to stand for their full share, so X is never made dense.

    Args:
        X: A tensor (dense or sparse), NumPy array or SciPy sparse matrix.
        ranks: The ranks to try, such as ``range(2, 20)``.
        held_out: The share of the known entries to hide, at most 0.5.
        mask: (m, n); False marks an entry as unknown, so that it is neither fitted nor held out.
        seed: Fixes the hidden entries and each fit's start.
        options: For ``decompose``, such as ``l2="auto"``, ``offset`` or ``symmetric``.
            ``max_iter`` and ``max_time`` hold for each rank.
    """
    share = checks.real_number(held_out, "held_out", 0, 0.5, strict=True)
    if not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must be several ranks, such as range(1, 10), but is {ranks!r}.")
    if sizes := {"rank", "ratio", "max_error", "process_group"} & options.keys():
        raise TypeError(f"choose_rank tries the given ranks in one process; drop {sizes.pop()}.")
    reading = {name: options[name] for name in ("dtype", "device", "signed") if name in options}
    with torch.inference_mode(False):
        target = Target(X, mask=mask, weights=options.pop("weights", None), **reading)
    with exact_arithmetic(target.device):
        hidden = hold_out(target, share, seeded_generator(seed), options.get("symmetric", False))
    tried = sorted({checks.rank_for(hidden.rest.shape, rank) for rank in ranks})
    if not tried:
        raise ValueError("ranks is empty; give several, such as range(1, 10).")
    if not hidden.rest.nnz or not hidden.values.any():
        raise ValueError("X has too few nonzero entries to hide some and to fit the others.")
    errors, training_errors = {}, {}
    for rank in tried:
        with warnings.catch_warnings():  # the held-out error tells of those
            warnings.filterwarnings("ignore", "The model fills in")
            fit = uninterrupted(decompose(hidden.rest, rank, seed=seed, **options))
        errors[rank], training_errors[rank] = hidden.error(fit.model), fit.error
    best = next(rank for rank in tried if errors[rank] <= min(errors.values()) + _TIE)
    return RankChoice(rank=best, errors=errors, training_errors=training_errors)

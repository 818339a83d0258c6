"""Complete a low-rank matrix of which only the positive entries were seen."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..decomposition import Fit, decompose
from ..linalg import capable_device
from ..target import Matrix, as_target


@dataclass(frozen=True, kw_only=True)
class Completion:
    """The result of ``complete_low_rank``.

    Attributes:
        fit: Its model's WH is the completed matrix; its error is on the entries seen.
    """

    fit: Fit

    @property
    def matrix(self) -> Tensor:
        """The completed (m, n) matrix, dense."""
        with torch.no_grad():
            return self.fit.model.latent()


def complete_low_rank(
    X: Matrix, rank: int, *, mask: Matrix | None = None, **options: Any
) -> Completion:
    """Recover a matrix of that ``rank`` from X (m, n), its positive part.

    It warns where a row or column has too few positive entries to be determined.

    Args:
        X: (m, n). A zero says that the hidden entry is at most zero.
        rank: The rank of the hidden matrix.
        mask: (m, n); False marks an entry of which nothing is known.
        **options: Passed to ``decompose``. Here the defaults are ``tol=1e-9`` and float64, on the
            CPU if the device of X has none.
    """
    dtype, device = options.pop("dtype", torch.float64), options.pop("device", None)
    if device is None and dtype == torch.float64 and isinstance(X, Tensor):
        device = capable_device(X.device)
    with torch.inference_mode(False):
        target = as_target(X, mask, dtype, device)
    options.setdefault("tol", 1e-9)
    fit = decompose(target, rank, **options)
    entries = target.nonzeros
    counts = entries.row_starts.diff(), entries.columns.bincount(minlength=target.shape[1])
    rows, columns = (int((count < rank).sum()) for count in counts)
    if rows or columns:
        warnings.warn(
            f"{rows} rows and {columns} columns have fewer than {rank} positive entries, so their "
            "hidden entries are not determined.",
            RuntimeWarning,
            stacklevel=2,
        )
    return Completion(fit=fit)

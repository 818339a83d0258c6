"""Masks, kept as a list of whichever kind of entry is rarer: known or unknown."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .convert import Matrix, checked_shape, is_dense, nonzeros
from .sparse_rows import SparseRows


class Mask(NamedTuple):
    entries: SparseRows
    lists_known: bool  # whether ``entries`` are the known ones, or the unknown ones

    def knows(self, entries: SparseRows) -> Tensor:
        """For each of ``entries``, whether it is known."""
        return entries.shared_with(self.entries) == self.lists_known

    def to(self, device: torch.device) -> Mask:
        return self._replace(entries=self.entries.to(device))


def without_nan(X: Tensor) -> Tensor | Mask | None:
    """A mask that leaves out the NaN of ``X``; for a sparse one, without a dense copy."""
    if is_dense(X):
        return ~X.isnan()
    entries = nonzeros(X, torch.float32)
    unknown = entries.select(entries.values.isnan())
    ones = torch.ones_like(unknown.values, dtype=torch.float32)
    return Mask(unknown._replace(values=ones), lists_known=False) if len(ones) else None


def read_mask(X: Matrix, mask: Matrix | Mask | None, device: torch.device) -> Mask | None:
    """The mask of ``X``, counting a NumPy masked array's own; None if every entry is known."""
    if isinstance(mask, Mask):
        return mask.to(device)
    if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
        if mask is not None:
            raise ValueError(
                "X is a masked array and mask= is given too; pass X.data and one combined mask."
            )
        mask = ~np.ma.getmaskarray(X)
    if mask is None:
        return None
    m, n = checked_shape(mask, "mask")
    if (m, n) != tuple(X.shape):
        raise ValueError(f"mask has shape {(m, n)}, but X has {tuple(X.shape)}; they must match.")
    lists_known = not is_dense(mask) or _mostly_zero(mask)
    entries = nonzeros(mask if lists_known else _complement(mask), torch.float32)
    wrong = (entries.values != 1).nonzero()
    if len(wrong):
        raise ValueError(
            "mask must hold only True and False (or 1 and 0), but has another value at "
            f"{entries.position(int(wrong[0]))}; for weights, pass weights=."
        )
    if len(entries.values) == 0:
        if lists_known:
            raise ValueError("mask marks every entry as unknown; True must mark the known ones.")
        return None
    return Mask(entries._replace(values=entries.values.float()), lists_known).to(device)


def _mostly_zero(mask: Any) -> bool:
    return 2 * int((mask == 0).sum()) > int(mask.shape[0] * mask.shape[1])


def _complement(mask: Any) -> Any:
    # 1 - mask keeps a stray weight visible to the caller's check, where `mask == 0` would not.
    return ~mask if mask.dtype in (torch.bool, np.dtype(bool)) else 1 - mask

"""Some rows of a matrix, as training and ranking take them."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .convert import Matrix, _is_scipy_sparse, checked_shape, is_dense, nonzeros
from .mask import Mask
from .sparse_rows import SparseRows
from .target import Target


def as_torch(matrix: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A dense tensor or a COO one, of any shape."""
    if _is_scipy_sparse(matrix):
        coo = matrix.tocoo()
        places = np.stack(coo.coords if hasattr(coo, "coords") else (coo.row, coo.col))
        index, values = (torch.tensor(part, device="cpu") for part in (places, coo.data))
        matrix = torch.sparse_coo_tensor(
            index, values, coo.shape, device="cpu", check_invariants=True
        )
    if isinstance(matrix, Tensor) and not is_dense(matrix):
        sparse: Tensor = matrix.to_sparse_coo()
        return sparse.to(dtype).to(device)
    return torch.as_tensor(matrix, dtype=dtype, device=device)


def nonzeros_in_rows(X: Matrix | Target, rows: Tensor, shape: tuple[int, int]) -> SparseRows:
    """``X[rows]``, on the device of ``rows``. Where X can be indexed, no other row is read."""
    if (found := X.shape if isinstance(X, Target) else checked_shape(X, "exclude")) != shape:
        raise ValueError(
            f"exclude has shape {found}, but the model has {shape}; pass the whole matrix."
        )
    if isinstance(X, Target) or (isinstance(X, Tensor) and not is_dense(X)):
        whole = X.nonzeros if isinstance(X, Target) else nonzeros(X, torch.float32)
        chosen = whole.take_rows(rows.to(whole.values.device))
    else:
        indexed: Any = X if is_dense(X) else X.tocsr()  # type: ignore[union-attr]
        chosen = nonzeros(indexed[rows.cpu().numpy() if len(rows) else [0]], torch.float32)
    return chosen._replace(values=chosen.values.float(), weights=None).to(rows.device)


def without_entries(target: Target, columns: Tensor) -> Target:
    """With one more unknown entry in each row."""
    other, entries, mask = copy.copy(target), target.nonzeros, target.mask
    other.nonzeros = entries.select(entries.columns != columns[entries.rows()])
    if mask is not None and mask.lists_known:
        known = mask.entries
        other.mask = Mask(known.select(known.columns != columns[known.rows()]), True)
        return other
    n = target.shape[1]
    flat = torch.arange(len(columns), device=columns.device) * n + columns
    if mask is not None:
        flat = torch.cat([flat, mask.entries.flat_index()]).unique()
    ones = torch.ones_like(flat, dtype=torch.float32)
    other.mask = Mask(SparseRows.from_sorted(target.shape, flat // n, flat % n, ones), False)
    return other

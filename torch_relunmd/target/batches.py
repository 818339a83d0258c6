"""Some rows of a matrix, as training and ranking take them."""

from __future__ import annotations

import copy
import math
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .convert import Matrix, _is_scipy_sparse, checked_shape, is_dense, nonzeros
from .mask import Mask
from .sparse_rows import SparseRows
from .target import Target, _refuse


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


def as_rows(matrix: Any, shape: tuple[int, ...], name: str) -> Matrix:
    """As a matrix, from that ``shape`` or from its leading sizes merged."""
    flat, found = (math.prod(shape[:-1]), shape[-1]), getattr(matrix, "shape", None)
    if found is None or tuple(found) not in (shape, flat):
        given = f"is a {type(matrix).__name__}" if found is None else f"has {tuple(found)}"
        raise (TypeError if found is None else ValueError)(
            f"{name} must be a tensor, an array or a SciPy matrix of shape {shape}, with a column "
            f"for each output, but {given}. For lists of labels, use nn.collate_labels."
        )
    if len(found) != 2 and isinstance(matrix, Tensor) and not is_dense(matrix):
        coo = matrix.to_sparse_coo()
        rows, places = torch.zeros_like(coo._indices()[-1]), coo._indices()
        for side, along in zip(shape[:-1], places, strict=False):
            rows = rows * side + along
        index = torch.stack([rows, places[-1]])
        return torch.sparse_coo_tensor(
            index, coo._values(), flat, device=index.device, check_invariants=False
        )
    return matrix if len(found) == 2 else matrix.reshape(flat)


def batch_target(targets: Matrix, ceiling: float | None = None, **options: Any) -> Target:
    """A ``Target`` that is cut off at the ceiling, and whose errors speak of a network's batch."""
    try:
        target = Target(targets, signed=True, **options)
    except ValueError as error:
        raise ValueError(re.sub(r"\bX\b", "targets", str(error))) from None
    entries, target.signed = target.nonzeros, False
    advice = "an output is never negative, so mark absent labels with 0"
    _refuse(entries, entries.values < 0, "negative", advice, target.scale, "targets")
    if ceiling is not None:
        entries.values.clamp_(max=ceiling / target.scale)
    return target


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

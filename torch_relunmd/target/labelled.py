"""Take the matrix and the labels out of a DataFrame, an AnnData or what ``read_labelled`` gave."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .convert import Matrix, _is_scipy_sparse, is_dense

Labels: TypeAlias = tuple[list[Any] | None, list[Any] | None]  # of the rows, and of the columns


class Unwrapped(NamedTuple):
    matrix: Matrix
    labels: Labels = (None, None)
    stored: Any = None  # if what a sparse DataFrame does not store is NaN: True where it does


def unwrapped(given: Any, name: str) -> Unwrapped:
    """Anything else comes back as it is."""
    if is_frame(given):
        matrix, stored = _from_frame(given, name)
        return Unwrapped(matrix, (_listed(given.index), _listed(given.columns)), stored)
    if _is_instance(given, "anndata", "AnnData"):
        if (matrix := given.X) is None:
            raise ValueError(f"{name} is an AnnData without X; pass one of its layers instead.")
        if not (is_dense(matrix) or _is_scipy_sparse(matrix)):  # it is still on disk
            matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else np.asarray(matrix)
        return Unwrapped(matrix, (_listed(given.obs_names), _listed(given.var_names)))
    if _is_instance(given, "torch_relunmd.io", "LabelledMatrix"):
        return Unwrapped(given.matrix, (given.row_labels, given.column_labels))
    return Unwrapped(given)


def is_frame(given: object) -> bool:
    return _is_instance(given, "pandas", "DataFrame")


def matrix_like(given: Any, name: str, labels: Labels, owner: str = "X") -> Any:
    """The matrix of something that goes with a matrix of those ``labels``, entry by entry."""
    found = unwrapped(given, name)
    check_order(found.labels, name, labels, owner)
    return found.matrix


def known_in(X: Unwrapped, mask: Any) -> Any:
    """The ``mask``, less what a sparse DataFrame holds as NaN without storing it."""
    mask = matrix_like(mask, "mask", X.labels)
    if X.stored is None:
        return mask
    if mask is None:
        raise ValueError(
            "X is a sparse DataFrame that is NaN wherever it stores nothing; pass mask=X.notna() "
            "if those entries are unknown, or X.fillna(0) if they are zeros."
        )
    return X.stored.multiply(mask) if np.shape(mask) == X.stored.shape else mask


def check_order(found: Labels, name: str, wanted: Labels, owner: str) -> None:
    """Entries are matched by position, so a label in another place would be a silent mistake."""
    for side, theirs, ours in zip(("row", "column"), found, wanted, strict=True):
        if theirs is None or ours is None or theirs is ours or theirs == list(ours):
            continue
        texts = list(map(str, ours))  # as a file holds them
        every = set(texts)
        for at, (their, our) in enumerate(zip(map(str, theirs), texts, strict=False)):
            if their != our and their in every:
                raise ValueError(
                    f"{name} has {their!r} as {side} {at}, where {owner} has {our!r}; put its "
                    f"{side}s in the same order, for example with reindex."
                )


def _is_instance(given: object, module: str, kind: str) -> bool:
    # Whoever holds such an object has imported its module; nobody else should wait for that.
    return isinstance(given, getattr(sys.modules.get(module), kind, ()))


def _listed(index: Any) -> list[Any] | None:
    """None for pandas' default, which only counts."""
    return None if index.equals(sys.modules["pandas"].RangeIndex(len(index))) else index.tolist()


def _from_frame(frame: Any, name: str) -> tuple[Any, Any]:
    import pandas
    import scipy.sparse

    kinds = frame.dtypes.tolist()
    for label, kind in zip(frame.columns, kinds, strict=True):
        if kind.kind not in "biuf":
            raise TypeError(
                f"The column {label!r} of {name} holds {kind}, not real numbers; make it the "
                "labels with set_index, or keep the others with select_dtypes('number')."
            )
    plain = {getattr(kind, "subtype", getattr(kind, "numpy_dtype", kind)) for kind in set(kinds)}
    dtype = np.result_type(np.float32, *plain)
    if not any(isinstance(kind, pandas.SparseDtype) for kind in kinds):
        is_numpy = all(isinstance(kind, np.dtype) for kind in kinds)
        return frame.to_numpy(dtype, **{} if is_numpy else {"na_value": np.nan}), None
    every, rows, values, stored = np.arange(len(frame), dtype=np.int32), [], [], []
    for (_, column), kind in zip(frame.items(), kinds, strict=True):
        is_nan = pandas.isna(fill := getattr(kind, "fill_value", 1))
        if is_nan or fill == 0:
            rows.append(column.array.sp_index.to_int_index().indices)
            values.append(column.array.sp_values.astype(dtype))
        else:
            rows.append(every)
            values.append(column.to_numpy(dtype, na_value=np.nan))
        stored.append(rows[-1] if is_nan else every)

    def joined(rows: list[Any], values: Any) -> Any:
        starts = np.cumsum([0, *map(len, rows)])
        return scipy.sparse.csc_array((values, np.concatenate(rows), starts), frame.shape).tocsr()

    count = sum(map(len, stored))
    pattern = None if count == frame.size else joined(stored, np.ones(count, bool))
    return joined(rows, np.concatenate(values)), pattern

"""Turn each kind of matrix that users hold into sparse rows."""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .sparse_rows import SparseRows

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from pandas import DataFrame
    from scipy.sparse import sparray, spmatrix

Matrix: TypeAlias = "Tensor | NDArray[Any] | sparray | spmatrix | DataFrame"

_BLOCK_ENTRIES = 1 << 20
_LONGEST_SIDE = 2**31 - 1


def _is_scipy_sparse(matrix: object) -> bool:
    # Whoever holds such a matrix has imported SciPy; nobody else should wait for it.
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(matrix))


def is_dense(matrix: Matrix) -> bool:
    if isinstance(matrix, Tensor):
        return matrix.layout == torch.strided
    return isinstance(matrix, np.ndarray)


def checked_shape(matrix: Matrix, name: str) -> tuple[int, int]:
    """The shape of ``matrix``, once it is known to be a real, non-empty matrix."""
    if isinstance(matrix, Tensor):
        real, is_complex = not matrix.is_quantized, matrix.is_complex()
        if matrix.is_meta:
            raise ValueError(f"{name} is on the meta device and holds no values; load it first.")
    elif isinstance(matrix, np.ndarray) or _is_scipy_sparse(matrix):
        real, is_complex = matrix.dtype.kind in "biuf", matrix.dtype.kind == "c"
    else:
        raise TypeError(
            f"{name} must be a torch tensor, a NumPy array or a SciPy sparse matrix, not "
            f"{type(matrix).__name__}; {_way_to_convert(matrix, name)}."
        )
    if is_complex:
        raise TypeError(
            f"{name} is complex ({matrix.dtype}); pass its magnitude or its real part instead."
        )
    if not real:
        raise TypeError(f"{name} has dtype {matrix.dtype}; convert it to float, integer or bool.")
    shape = tuple(matrix.shape)
    if len(shape) != 2:
        raise ValueError(
            f"{name} must have 2 dimensions, but has {len(shape)} (shape {shape}); reshape it."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty (shape {shape}); it needs at least one row and column.")
    if max(shape) > _LONGEST_SIDE:
        raise ValueError(f"{name} has shape {shape}; no side may exceed {_LONGEST_SIDE}.")
    return int(shape[0]), int(shape[1])


def _way_to_convert(given: object, name: str) -> str:
    if isinstance(given, str | os.PathLike):
        return "read a file with torch_relunmd.io.read_labelled"
    if hasattr(given, "adj"):
        return f"convert a graph with networkx.to_scipy_sparse_array({name})"
    if getattr(getattr(given, "index", None), "nlevels", 1) == 2 and hasattr(given, "unstack"):
        return f"pass {name}.unstack(fill_value=0)"
    if hasattr(given, "tocsr"):
        return f"pass {name}.tocsr()"
    if hasattr(given, "__array__") or isinstance(given, list | tuple):
        return f"convert it with numpy.asarray({name})"
    return "list its entries for scipy.sparse.coo_array((values, (rows, columns)))"


def rounding_unit(matrix: Matrix) -> float:
    """The relative precision of the matrix's dtype; 0 for integers."""
    if isinstance(matrix, Tensor):
        return torch.finfo(matrix.dtype).eps if matrix.is_floating_point() else 0.0
    return float(np.finfo(matrix.dtype).eps) if matrix.dtype.kind == "f" else 0.0


def nonzeros(matrix: Matrix, dtype: torch.dtype) -> SparseRows:
    """The nonzero entries, NaN included. They may share memory with a sparse tensor.

    Values come as ``dtype``, or as float64 if they were, since those may overflow until scaled.
    """
    shape = int(matrix.shape[0]), int(matrix.shape[1])
    if is_dense(matrix):
        return _from_dense(matrix, shape, dtype)
    if isinstance(matrix, Tensor):
        entries = _from_sparse_tensor(matrix.detach(), shape, dtype)
    else:
        entries = _from_scipy(matrix, shape, dtype)
    if torch.count_nonzero(entries.values) == len(entries.values):
        return entries
    return entries.select(entries.values != 0)


def values_at(matrix: Any, entries: SparseRows, dtype: torch.dtype) -> Tensor:
    """The matrix's values at the positions of ``entries``, on their device."""
    device = entries.values.device
    if not is_dense(matrix):
        return nonzeros(matrix, dtype).to(device).values_under(entries).to(dtype)
    places: list[Any] = [entries.rows(), entries.columns.long()]
    if isinstance(matrix, Tensor):
        return matrix.detach()[*(side.to(matrix.device) for side in places)].to(dtype).to(device)
    found = np.asarray(matrix)[*(side.cpu().numpy() for side in places)]
    return _as_float(found, dtype).to(dtype).to(device)


def _as_float(values: Tensor | NDArray[Any], dtype: torch.dtype) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().to(torch.float64 if values.dtype == torch.float64 else dtype)
    wide = dtype == torch.float64 or (values.dtype.kind == "f" and values.dtype.itemsize > 4)
    return torch.from_numpy(np.array(values, dtype=np.float64 if wide else np.float32, order="C"))


def _from_dense(matrix: Any, shape: tuple[int, int], dtype: torch.dtype) -> SparseRows:
    height = max(1, _BLOCK_ENTRIES // shape[1])
    counts, columns, values = [], [], []
    for first in range(0, shape[0], height):
        block = _as_float(matrix[first : first + height], dtype)
        flat = block.resolve_neg().flatten()
        # NumPy finds them several times sooner.
        plain = flat.is_cpu and type(flat) is Tensor
        index = (
            torch.from_numpy(np.flatnonzero(flat.numpy() != 0)) if plain else flat.nonzero()[:, 0]
        )
        edges = torch.arange(0, len(flat) + 1, shape[1], device=flat.device)
        counts.append(torch.searchsorted(index, edges).diff())
        every_column = torch.arange(shape[1], dtype=torch.int32, device=flat.device)
        columns.append(every_column.repeat(len(block)).index_select(0, index))
        values.append(flat.index_select(0, index))
    row_starts = torch.nn.functional.pad(torch.cat(counts).cumsum(0), (1, 0))
    return SparseRows(shape, row_starts, torch.cat(columns), torch.cat(values))


def _check_bounds(index: Tensor | NDArray[Any], size: int) -> None:
    if len(index) and not 0 <= index.min() <= index.max() < size:
        wrong = index.min() if index.min() < 0 else index.max()
        raise ValueError(
            f"The sparse matrix is corrupt: the index {wrong} is out of the range 0 to {size - 1}. "
            "Build it again."
        )


def _from_sparse_tensor(matrix: Tensor, shape: tuple[int, int], dtype: torch.dtype) -> SparseRows:
    coo = matrix.to_sparse_coo()
    # Rebuilt, because conversion marks the result as coalesced whatever a CSR tensor held.
    index, values = coo._indices(), coo._values()
    if len(index) == 0:
        return _from_dense(coo.to_dense(), shape, dtype)
    if len(index) == 1:  # a hybrid tensor: some rows, each dense
        every_column = torch.arange(shape[1], device=index.device)
        index, values = torch.cartesian_prod(index[0], every_column).T, values.flatten()
    for side, along in zip(shape, index, strict=True):
        _check_bounds(along, side)
    coo = torch.sparse_coo_tensor(
        index, values, shape, device=values.device, check_invariants=False
    ).coalesce()
    rows, columns = coo.indices()
    return SparseRows.from_sorted(shape, rows, columns, _as_float(coo.values(), dtype))


def _from_scipy(matrix: Any, shape: tuple[int, int], dtype: torch.dtype) -> SparseRows:
    csr = matrix.tocsr()
    # A new wrapper, because SciPy caches the answer to the next question.
    csr = type(csr)((csr.data, csr.indices, csr.indptr), shape=shape)
    _check_bounds(csr.indices, shape[1])
    _check_bounds(np.diff(csr.indptr), len(csr.indices) + 1)
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return SparseRows(
        shape,
        torch.from_numpy(csr.indptr.astype(np.int64)),
        torch.from_numpy(csr.indices.astype(np.int32)),
        _as_float(csr.data, dtype),
    )

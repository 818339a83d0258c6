"""From a list of entries to a sparse tensor, in time and memory that follow the list's length."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .request import LONGEST_SIDE, Refusal, Request

Array: TypeAlias = NDArray[Any]

_BYTES_AN_ENTRY = 24


def check_entries(request: Request, shape: tuple[int, int], count: int) -> None:
    request.check_size(shape, _BYTES_AN_ENTRY * count)


def sparse_tensor(
    request: Request,
    shape: tuple[int, int],
    rows: Array,
    columns: Array,
    values: Array | None,
    *,
    first_id: int = 0,
    repeats: str | None = "sum",
) -> Tensor:
    """A coalesced COO tensor. Without ``values``, each entry is 1.

    ``repeats`` is the format's own rule for a place that is listed twice, which the user's
    overrules: "sum", "last", or None to ask.
    """
    request.check_size(shape, 0)
    for name, ids, side in ("row", rows, shape[0]), ("column", columns, shape[1]):
        for extreme in (ids.min(), ids.max()) if len(ids) else ():
            if not 0 <= int(extreme) - first_id < side:
                raise Refusal(
                    f"its {name} id {int(extreme)} is out of bounds: it has {side:,} {name}s, "
                    f"which count from {first_id}."
                )
    places = rows.astype(np.int64)
    places *= shape[1]
    places += columns.astype(np.int64, copy=False)
    places -= first_id * (shape[1] + 1)
    if not (places[1:] > places[:-1]).all():
        places, values = _sorted(places, values, shape[0] * shape[1])
        places, values = _merged(request, places, values, request.repeats or repeats)
    index = np.empty((2, len(places)), np.int64)
    np.floor_divide(places, max(shape[1], 1), out=index[0])
    np.subtract(places, np.multiply(index[0], shape[1], out=index[1]), out=index[1])
    return torch.sparse_coo_tensor(
        torch.from_numpy(index),
        real_tensor(np.ones(len(places)) if values is None else values),
        shape,
        is_coalesced=True,
        check_invariants=False,
    )


def mirrored(
    rows: Array, columns: Array, values: Array | None, sign: int = 1
) -> tuple[Array, Array, Array | None]:
    """The entries, and those off the diagonal once more on its other side."""
    off = rows != columns
    both = None if values is None else np.concatenate([values, sign * values[off]])
    return np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]]), both


def undirected(
    request: Request, i: Array, j: Array, values: Array | None, simple: bool = True
) -> tuple[Array, Array, Array | None]:
    """A graph's edges in both directions. A simple graph's file may list both already."""
    request.notes.append("the graph is undirected, so the matrix is symmetric")
    if simple and np.count_nonzero(i < j) == np.count_nonzero(i > j):
        rows, columns, span = i.astype(np.int64), j.astype(np.int64), LONGEST_SIDE + 1
        if np.array_equal(np.sort(rows * span + columns), np.sort(columns * span + rows)):
            return i, j, values
    return mirrored(i, j, values)


def real_tensor(array: Array) -> Tensor:
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind not in "biuf":
        raise Refusal(f"its entries are {array.dtype}, not real numbers.")
    # Torch can do little with wide unsigned integers, and has no long double.
    dtype = f"{kind}{min(size, 8)}" if kind != "u" or size == 1 else "f8" if size == 8 else "i8"
    return torch.from_numpy(np.require(array, dtype, ["C", "A", "W"]))


def _sorted(places: Array, values: Array | None, size: int) -> tuple[Array, Array | None]:
    """Both by place, and otherwise in the file's order. It overwrites ``places``."""
    if values is None:
        places.sort()
        return places, None
    bits = len(places).bit_length()
    if size << bits > 1 << 64:
        order = places.argsort(kind="stable")
        return places[order], values[order]
    # With each entry's number in the low bits, a plain sort does; that is several times faster.
    packed = places.view(np.uint64)
    packed <<= np.uint64(bits)
    packed |= np.arange(len(places), dtype=np.uint64)
    packed.sort()
    values = values[(packed & np.uint64((1 << bits) - 1)).view(np.int64)]
    packed >>= np.uint64(bits)
    return places, values


def _merged(
    request: Request, places: Array, values: Array | None, rule: str | None
) -> tuple[Array, Array | None]:
    is_last = np.append(places[1:] != places[:-1], True)
    count = len(places) - int(is_last.sum())
    if not count:
        return places, values
    said = f"{count:,} of its entries repeat an earlier one's row and column"
    if rule is None:
        raise Refusal(f"{said}; pass repeats='sum' to add them up, or repeats='last' to replace.")
    if rule == "last":
        request.notes.append(f"{said}, and replace it")
        return places[is_last], None if values is None else values[is_last]
    request.notes.append(f"{said}, and were added to it")
    values = np.ones(len(places)) if values is None else values
    starts = np.append(0, np.flatnonzero(is_last)[:-1] + 1)
    return places[is_last], np.add.reduceat(values, starts, dtype=values.dtype.type)

"""Lists whose ids are positions: edge lists (SNAP's and KONECT's among them) and triplets."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ..entries import Array, check_entries, sparse_tensor, undirected
from ..request import LONGEST_SIDE, Found, Refusal, Request
from ..text import after_remarks
from .columns import check_count
from .labelled import numbered, read_roles, usual_repeats
from .sketch import required_sketch

SNAP = re.compile(
    r"^#\s*(?:(?:un)?directed graph\b|nodes:\s*\d+\s+edges:|fromnodeid\s)", re.I | re.M
)
KONECT = re.compile(r"\s*%\s*(sym|asym|bip)\b[ \t]*(\w*)(?:.*\n%\s*(\d+)[ \t]+(\d+)[ \t]+(\d+))?")
_SNAP_SIZES = re.compile(r"nodes:\s*(\d+)(?:,?\s+edges:\s*(\d+))?", re.IGNORECASE)


def read_edges(request: Request, text: bytes) -> Found:
    """A square matrix. Nodes that have names, or ids that are not positions, get labels."""
    sketch = required_sketch(request, text)
    sizes = _SNAP_SIZES.search(sketch.remarks)
    nodes, edges = (int(own or 0) for own in (sizes.groups() if sizes else (0, 0)))
    check_entries(request, (nodes, nodes), edges)
    is_snap, ends = SNAP.search(sketch.remarks) is not None, sketch.roles[:2]
    padded = not is_snap and any(re.match(r"0\d", cell) for at in ends for cell in sketch.cells(at))
    named = padded or any(map(sketch.holds_text, ends))
    rows, columns, values = read_roles(request, sketch, "key" if named else "whole")
    i, j, labels = rows.numbers, columns.numbers, None
    first = None if named else _first_id(request, i, j, 0 if is_snap or request.format else None)
    if first is not None:
        size = max(nodes, *_extent(i, j, first))
    elif named or sketch.names:
        if i.dtype.kind == "f":  # too long for integers, and so rounded
            rows, columns, _ = read_roles(replace(request, notes=[]), sketch, "key")
        (i, j), labels = numbered(rows, columns)
        first, size = 0, len(labels)
    else:
        raise _unknown_start()
    if edges > len(i) and not (sketch.is_undirected and edges == 2 * len(i)):
        check_count(len(i), edges)
    if sketch.is_undirected:
        i, j, values = undirected(request, i, j, values)
    matrix = sparse_tensor(
        request, (size, size), i, j, values, first_id=first, repeats=usual_repeats(sketch)
    )
    return Found(matrix, labels, labels and list(labels))


def read_triplets(request: Request, text: bytes) -> Found:
    """A row, a column and a value on each line, as MATLAB's ``spconvert`` takes them."""
    sketch = required_sketch(request, text)
    rows, columns, values = read_roles(request, sketch, "whole")
    i, j = rows.numbers, columns.numbers
    # If every row and column from 1 on occurs, counting from 0 would only add empty ones.
    is_plain = request.format or all(own.max() == len(np.unique(own)) for own in (i, j))
    first = _first_id(request, i, j, 1 if is_plain else None)
    if first is None:
        raise _unknown_start()
    m, n = _extent(i, j, first)
    if values is None:
        m = n = max(m, n)
    elif values[-1] == 0:  # only there to set the size
        i, j, values = i[:-1], j[:-1], values[:-1]
    repeats = usual_repeats(sketch)
    return Found(sparse_tensor(request, (m, n), i, j, values, first_id=first, repeats=repeats))


def read_konect(request: Request, text: bytes) -> Found:
    banner = KONECT.match(text[: after_remarks(text)].decode())
    if banner is None:
        raise Refusal("a KONECT file begins with a line like '% sym unweighted'.")
    structure, weights, *sizes = banner.groups()
    count, m, n = (int(own or 0) for own in sizes)
    check_entries(request, (m, n), count)
    sketch = required_sketch(request, text)
    rows, columns, values = read_roles(request, sketch, "whole")
    i, j = rows.numbers, columns.numbers
    if count > len(i):
        check_count(len(i), count)
    first = _first_id(request, i, j, 1) or 0
    if structure != "bip" and (m != n or not m):  # unequal sizes count each end's distinct nodes
        m = n = max(m, n, *_extent(i, j, first))
    elif not m:
        m, n = _extent(i, j, first)
    if structure == "sym":
        is_simple = weights != "positive" and not weights.startswith("multi")
        i, j, values = undirected(request, i, j, values, is_simple)
    repeats = {"unweighted": "last", "multiweighted": None}.get(weights, "sum")
    return Found(sparse_tensor(request, (m, n), i, j, values, first_id=first, repeats=repeats))


def _first_id(request: Request, rows: Array, columns: Array, usual: int | None) -> int | None:
    """The user's; 0 if a 0 occurs; or else the format's, if it has one."""
    first = request.first_id
    if first is None:
        first = usual if rows.all() and columns.all() else 0
    if first is not None:
        request.notes.append(f"ids count from {first}")
    return first


def _unknown_start() -> Refusal:
    return Refusal(
        "none of its ids is 0, so they may count from 1 or from 0; pass first_id=1 or first_id=0, "
        "or format='long' to take the ids as labels."
    )


def _extent(rows: Array, columns: Array, first: int) -> tuple[int, int]:
    m, n = (int(own.max()) + 1 - first for own in (rows, columns))
    if max(m, n) > LONGEST_SIDE:
        raise Refusal(
            f"it has the id {max(m, n) - 1 + first:,}, but no side may exceed {LONGEST_SIDE:,}; "
            "pass format='long' to take the ids as labels."
        )
    return m, n

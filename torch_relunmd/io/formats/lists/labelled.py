"""Long tables: lists whose rows and columns are named, such as gene,cell,count or ratings."""

from __future__ import annotations

import itertools
import math

import numpy as np

from .. import headings
from ..entries import Array, sparse_tensor, undirected
from ..request import Found, Refusal, Request
from ..tables.numbers import is_number, number
from .columns import Column, Kind, read_columns
from .sketch import Sketch, required_sketch


def read_long(request: Request, text: bytes) -> Found:
    sketch = required_sketch(request, text)
    _refuse_possible_header(request, sketch)
    rows, columns, values = read_roles(request, sketch, "key")
    if _is_square(sketch, rows, columns):
        (i, j), labels = numbered(rows, columns)
        row_labels, column_labels = labels, list(labels)
        if sketch.is_undirected:
            i, j, values = undirected(request, i, j, values)
    else:
        ((i,), row_labels), ((j,), column_labels) = numbered(rows), numbered(columns)
    shape = len(row_labels), len(column_labels)
    matrix = sparse_tensor(request, shape, i, j, values, repeats=usual_repeats(sketch))
    return Found(matrix, row_labels, column_labels)


def read_roles(request: Request, sketch: Sketch, kind: Kind) -> tuple[Column, Column, Array | None]:
    """The rows, the columns and the values, if it has any."""
    row, column, value, _ = sketch.roles
    listing = sketch.listing
    if kind == "whole" or (sketch.remarks and not any(map(sketch.holds_text, (row, column)))):
        listing = listing._replace(comment="%" if sketch.remarks.startswith("%") else "#")
    # Programs mix tabs with blanks; only text and empty cells need the difference.
    is_numeric = all(map(is_number, itertools.chain(*sketch.rows[:20])))
    if listing.delimiter == "\t" and is_numeric and kind == "whole" and not sketch.names:
        listing = listing._replace(delimiter=" ")
    kinds: dict[int, Kind] = {row: kind, column: kind}
    if value is not None:
        kinds[value] = "real"
    rows, columns, *values = read_columns(request, listing, kinds)
    shown = [
        repr(sketch.name(at)) if sketch.name(at) else str(at + 1) for at in range(listing.width)
    ]
    if sketch.names:
        filled = "each entry is 1" if value is None else f"the values are {shown[value]}"
        request.notes.append(
            f"the rows are {shown[row]}, the columns {shown[column]}, and {filled}"
        )
    if unused := [
        shown[at] for at in range(len(shown)) if at not in kinds and any(sketch.cells(at))
    ]:
        request.notes.append(f"the column(s) {', '.join(unused)} were left out")
    return rows, columns, values[0].numbers if values else None


def usual_repeats(sketch: Sketch) -> str | None:
    """Counts add up, and an edge is there or not; for a second rating, only the user knows."""
    if sketch.roles.value is None:
        return "last"
    rated = sketch.maker == "MovieLens" or headings.is_judgement(sketch.name(sketch.roles.value))
    return None if rated else "sum"


def numbered(*columns: Column) -> tuple[list[Array], list[str]]:
    """For each column, its keys' positions among the sorted labels of them all; and the labels."""
    if columns[0].names is None:
        return _numbered_integers([own.numbers for own in columns])
    labels = sorted({name for own in columns for name in own.names or ()})
    if all(math.isfinite(_value(label)) for label in labels):
        labels.sort(key=lambda label: int(label) if label.isdecimal() else _value(label))
    position = {label: at for at, label in enumerate(labels)}
    tables = (np.array([position[name] for name in own.names or ()], np.int64) for own in columns)
    return [table[own.numbers] for table, own in zip(tables, columns, strict=True)], labels


def _is_square(sketch: Sketch, rows: Column, columns: Column) -> bool:
    """Whether the rows and the columns are the same things, as the nodes of a graph are."""
    one, other = (sketch.name(at) for at in sketch.roles[:2])
    # Var1 and Var2 are R's names for the two sides of any table.
    is_pair = headings.shared_stem(one, other) not in (None, "Var")
    if is_pair or sketch.is_undirected or headings.are_ends(one, other):
        return True
    if sketch.roles.value is not None:
        return False
    return not sketch.names or not set(rows.names or ()).isdisjoint(columns.names or ())


def _value(label: str) -> float:
    value = number(label, ".")
    return math.nan if value is None else value


def _numbered_integers(columns: list[Array]) -> tuple[list[Array], list[str]]:
    count = sum(map(len, columns))
    least, most = (
        min(own.min(initial=0) for own in columns),
        max(own.max(initial=0) for own in columns),
    )
    if least >= 0 and most < 4 * count:  # a table of all ids is small, and saves a sort
        occurs = np.zeros(most + 1, bool)
        for own in columns:
            occurs[own] = True
        ids, position = np.flatnonzero(occurs), occurs.cumsum(dtype=np.int32) - 1
        positions = [position[own] for own in columns]
    else:
        ids, inverse = np.unique(np.concatenate(columns), return_inverse=True)
        positions = np.split(inverse, len(columns))
    return positions, [str(int(own)) for own in ids.tolist()]


def _refuse_possible_header(request: Request, sketch: Sketch) -> None:
    """A first line of words above more words is a header or an entry, unless they come again."""
    first, *rest = sketch.rows
    if request.header is not None or sketch.names or sketch.remarks:
        return
    if all(sketch.holds_text(at) or not cell for at, cell in enumerate(first)) and not any(
        {first[at] for at in sketch.roles[:2]} & set(row) for row in rest
    ):
        raise Refusal(
            f"its first line, {' '.join(first)[:60]!r}, may name the columns or be an entry; set "
            "header to true or false."
        )

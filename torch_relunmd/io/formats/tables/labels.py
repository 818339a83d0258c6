"""Tell the columns that name a table's rows from its first numbers."""

from __future__ import annotations

from .. import headings
from ..request import Refusal, Request
from .cells import Line
from .header import Header
from .numbers import is_whole
from .patterns import (
    SAMPLE,
    SUSPICIOUS_RUN,
    column_of,
    counts_up,
    look_like_ids,
    may_be_numbering,
    steps,
    text_columns,
)


def label_count(request: Request, lines: list[Line], header: Header | None, columns: range) -> int:
    """How many of the columns, from the left, hold labels."""
    if request.row_labels is False or (len(columns) == 1 and not request.row_labels):
        return 0
    count = len(text_columns(lines, columns))
    if not count and not (request.row_labels or _numbers_name_rows(lines, header, columns)):
        return 0
    count = max(count, 1)
    # More may follow: a gene's symbol after its id, or its id after its symbol.
    while count < len(columns) - 1:
        is_id = header is not None and headings.is_id(header.name(columns[count]))
        if not text_columns(lines, columns[count:]) and not (
            is_id and look_like_ids(lines, columns[count])
        ):
            break
        count += 1
    return count


def row_labels(lines: list[Line], columns: range) -> list[str] | None:
    """The first column of labels, joined with the next ones until it tells the rows apart."""
    if len(columns) > 1 and counts_up(column_of(lines, columns[0])):
        columns = columns[1:]  # names say more than an index does
    labels = None
    for stop in range(1, len(columns) + 1):
        labels = [" ".join(map(line.cell, columns[:stop])).strip() for line in lines]
        if len(set(labels)) == len(labels):
            break
    return labels


def _numbers_name_rows(lines: list[Line], header: Header | None, columns: range) -> bool:
    first, second = (column_of(lines, column) for column in columns[:2])
    name = header.name(columns[0]) if header else None
    distinct, whole = len(set(first)), all(map(is_whole, first))
    is_quoted = all(own.starts_quoted and not own.ends_quoted for own in lines[:SAMPLE])
    if name is not None and (headings.is_unnamed(name) or (whole and is_quoted)):
        return True
    if text_columns(lines, columns[1:]) and look_like_ids(lines, columns[0]):
        return True
    doubt = None
    if name is not None and headings.is_id(name):
        if distinct == len(first):
            return True
        if whole and (2 * distinct > len(first) or "0" not in first):
            doubt = f"is called {name!r} but repeats itself"
    elif name is not None and (headings.is_key(name) or headings.is_index(name)):
        numbered = look_like_ids(lines, columns[0])  # "index" and "gene" are ordinary words too
        if numbered:
            return True
        if numbered is None:
            doubt = f"is called {name!r}"
    elif name is not None and headings.is_counter(name):
        if counts_up(first) and len(first) > 1:
            return True
        if whole and len(first) >= SUSPICIOUS_RUN and steps(first):
            doubt = f"is called {name!r} and is in order"
    if may_be_numbering(first, second, SUSPICIOUS_RUN):
        doubt = f"counts {first[0]}, {first[1]}, …"
    if doubt:
        raise Refusal(
            f"its first column {doubt}, so it may number the rows or be data; set row_labels to "
            "true or false."
        )
    return False

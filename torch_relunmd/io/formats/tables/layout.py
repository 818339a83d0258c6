"""Find the numbers in a table: below its titles and header, right of its row labels.

What could be data is never dropped on a guess: the user is asked.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from itertools import groupby, takewhile
from typing import NamedTuple

from .. import headings
from ..request import Refusal, Request
from .cells import Line
from .header import Header, find_header
from .labels import label_count, row_labels
from .numbers import is_number, is_text
from .patterns import SAMPLE, are_ids, column_of, steps, text_columns


class Body(NamedTuple):
    lines: list[Line]
    columns: range
    row_labels: list[str] | None
    column_labels: list[str] | None


def find_body(request: Request, every: list[Line], delimiter: str) -> Body:
    filled = [line for line in every if any(line.cells)]
    plain = [line for line in filled if not _has_hash(line)]
    numeric = [line for line in plain[-SAMPLE:] if any(map(is_number, line.cells))]
    if not numeric:
        raise Refusal("it holds no numbers; if it is a table of them, pass its delimiter.")
    widths = Counter(len(line.cells) for line in reversed(numeric))
    width = widths.most_common(1)[0][0]
    typical = [line for line in numeric if len(line.cells) == width]
    margin = next(c for c in range(width) if any(column_of(typical, c)))
    texts = text_columns(typical, range(margin, width))
    lines = [
        line for line in filled if not _has_hash(line) or _is_row(line, width, texts, delimiter)
    ]
    reach = next(c for c in range(width, 0, -1) if any(column_of(typical, c - 1)))
    remarked = _remarked_header(request, filled, reach, texts, delimiter)
    if remarked:
        lines = [
            line for line in lines if line.number > remarked.line.number or not _is_marked(line)
        ]
    asked = replace(request, delimiter=delimiter, header=None if remarked else request.header)
    header, lines = find_header(asked, lines, width, texts)
    if not lines:
        raise Refusal("it holds no numbers below its header.")
    header = header or remarked
    columns = _used_columns(request, lines, header, width)
    labels = label_count(request, lines, header, columns)
    values = columns[labels:]
    while header and len(values) > 1 and _is_trailing_label(lines, header, values[-1]):
        request.notes.append(f"column {values[-1] + 1} holds text or ids, not values")
        values = values[:-1]
    if not values:
        raise Refusal("it has no numbers beside its row labels.")
    top = header.line if header else lines[0]
    titles = sum(line.number < top.number for line in filled)
    if titles:
        request.notes.append(f"{titles} line(s) of titles or remarks were skipped")
    if header:
        request.notes.append(f"line {top.number} names the columns")
    if labels:
        request.notes.append(f"{labels} column(s) name the rows")
    first = top.number if header or titles or margin else 0
    lines = _with_empty_rows(request, every, lines, first, bool(labels))
    names = header.names(values) if header else None
    keys = row_labels(lines, columns[:labels] or range(values.stop, columns.stop))
    if keys and not labels and len(set(keys)) < len(keys):
        keys = None  # on the right, those are classes or remarks
    return Body(lines, values, keys, names)


def _is_trailing_label(lines: list[Line], header: Header, column: int) -> bool:
    cells, name = column_of(lines, column), header.name(column)
    is_id = headings.is_id(name) and name.lower() != "id" and len(cells) > 2 and are_ids(cells)
    return is_id or all(map(is_text, cells))


def _is_marked(line: Line) -> bool:
    return re.match(r"#|%+(?: |$)", line.cells[0]) is not None


def _has_hash(line: Line) -> bool:
    return line.cells[0].startswith("# ") or line.cells[0] == "#"


def _is_row(line: Line, width: int, texts: range, delimiter: str) -> bool:
    """Whether a line that begins like a remark is part of the table, as "# of visits,4,0" is."""
    if line.cells[0] == "#":
        return delimiter != " " and len(line.cells) > 1
    values = line.cells[texts.stop :]
    return (
        bool(texts)
        and len(line.cells) == width
        and any(values)
        and 2 * sum(map(is_text, values)) < len(values)
    )


def _remarked_header(
    request: Request, filled: list[Line], width: int, texts: range, delimiter: str
) -> Header | None:
    """The names in the last remark with words above the numbers, where savetxt puts them."""
    top = takewhile(lambda own: _is_marked(own) or not any(map(is_number, own.cells)), filled)
    remarks = [own for own in top if _is_marked(own) and any(map(str.isalpha, "".join(own.cells)))]
    if request.header is False or not remarks:
        return None
    last = remarks[-1]
    if sum(cell.startswith(("#", "%")) for cell in last.cells) > 1:  # as in "#reads,#genes"
        return None
    below = [own.cells[texts.stop :] for own in filled if own.number > last.number][:2]
    rises = [bool(steps(own)) for own in below]
    if request.header and rises[:1] == [True] and (texts or not all(rises)):
        return None  # the user means that first line of numbers, such as years
    found = headings.in_remark(delimiter.join(last.cells).rstrip(delimiter), delimiter, width)
    return Header(last._replace(cells=found), 0) if found and all(map(is_text, found)) else None


def _used_columns(request: Request, lines: list[Line], header: Header | None, width: int) -> range:
    """Without the wholly empty ones on either side."""
    used = [
        column
        for column in range(width)
        if any(line.cell(column) for line in lines) or (header and header.name(column))
    ]
    if not used:
        raise Refusal(f"line {lines[0].number} has its cells in other columns than the rest.")
    columns = range(used[0], used[-1] + 1)
    for line in lines:
        if len(line.cells) >= columns.stop and not any(line.cells[columns.stop :]):
            continue
        said = f"line {line.number} has {len(line.cells)} cells, where the others have {width}"
        if len({len(own.cells) for own in lines}) > 2 and are_ids(line.cells):
            said += " (for an adjacency list, use networkx.read_adjlist)"
        if len(line.cells) > columns.stop or not any(map(is_number, line.cells)):
            raise Refusal(f"{said}; mend or remove it.")
        if request.missing is None:
            as_header = ", or set header to true" if line is lines[0] and not header else ""
            raise Refusal(
                f"{said}; mend or remove it, or fill its end with missing (0, or nan){as_header}."
            )
    if short := sum(len(line.cells) < columns.stop for line in lines):
        request.notes.append(f"{short} short line(s) were filled up with {request.missing}")
    return columns


def _with_empty_rows(
    request: Request, every: list[Line], lines: list[Line], first: int, labelled: bool
) -> list[Line]:
    """Put back the lines like ",," after line ``first`` that stand for rows of missing values.

    Those at the end, beside a blank line or among labelled rows only make space, unless the user
    says otherwise: without them, no row is mistaken for another.
    """
    runs = groupby((line for line in every if line.number > first), lambda own: any(own.cells))
    gaps = [list(run) for is_filled, run in runs if not is_filled]
    empty = [line for gap in gaps for line in gap if line.cells]
    if request.empty_rows is None:
        inner = (gap for gap in gaps if gap[0].number < lines[-1].number and not labelled)
        kept = [line for gap in inner if all(own.cells for own in gap) for line in gap]
    else:
        kept = empty if request.empty_rows else []
    if kept and request.missing is None:
        raise Refusal(
            f"line {kept[0].number} has only empty cells, so it is a row of missing values or "
            "just a gap; give its value with missing (0, or nan), or set empty_rows to false."
        )
    if len(empty) > len(kept):
        request.notes.append(f"{len(empty) - len(kept)} line(s) of empty cells were skipped")
    return sorted([*lines, *kept], key=lambda line: line.number) if kept else lines

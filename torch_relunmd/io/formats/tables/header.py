"""Tell a table's titles and header from its first rows."""

from __future__ import annotations

from typing import NamedTuple

from .. import headings
from ..request import Refusal, Request
from .cells import Line
from .numbers import is_number, is_text, is_whole
from .patterns import (
    SUSPICIOUS_RUN,
    are_ids,
    column_of,
    counts_up,
    is_textual,
    look_like_ids,
    may_be_numbering,
    steps,
)


class Header(NamedTuple):
    line: Line
    shift: int  # 1 where the corner is left out, as R does

    def name(self, column: int) -> str:
        return self.line.cell(column - self.shift) if column >= self.shift else ""

    def names(self, columns: range) -> list[str]:
        return [self.name(column) for column in columns]


def find_header(
    request: Request, lines: list[Line], width: int, texts: range
) -> tuple[Header | None, list[Line]]:
    """The header, if any, and the rows below it. ``texts`` are the columns of text at the left."""
    start = next(i for i, line in enumerate(lines) if not _is_title(line.cells, width))
    if (
        start + 2 < len(lines)
        and _is_wordy(lines[start].cells)
        and all(map(is_text, lines[start + 1].cells[1:]))
    ):
        start += 2  # a title that has a number, and by chance the table's width; then a header
    # Rows that are short or wholly missing look like titles, but have no words among the values.
    stop = width
    while stop > texts.stop + 1 and is_textual(column_of(lines[start:], stop - 1)):
        stop -= 1
    top = start
    while top and texts and not any(map(is_text, lines[top - 1].cells[texts.stop : stop])):
        top -= 1
    if header := _header_among(request, lines[:top], lines[start:], texts):
        if request.header is False:
            return None, lines[top - 1 :]
        return _above_units(request, lines[:top], slice(texts.stop, stop)) or header, lines[top:]
    if width == 2 and start and texts and request.header is not False:
        only = lines[start - 1]  # R's header of one column
        if len(only.cells) == 1 and (only.starts_quoted or " " not in only.cells[0]):
            return Header(only, 1), lines[start:]
    rows = lines[next((i for i in range(top, start) if any(lines[i].cells[texts.stop :])), start) :]
    if len(rows) > 1 and (request.header or (request.header is None and _is_header(rows, texts))):
        return Header(rows[0], int(len(rows[0].cells) == _reach(rows[1:]) - 1)), rows[1:]
    return None, rows


def _above_units(request: Request, above: list[Line], values: slice) -> Header | None:
    """The line before the last, if that has the names and the last repeats itself, as units do."""
    if len(above) < 2 or len(above[-2].cells) != len(above[-1].cells):
        return None
    names, units = (line.cells[values] for line in above[-2:])
    if not all(names) or len(set(names)) < len(names) or len(set(units)) == len(units):
        return None
    if request.header is None and above[-1].cells[0]:
        raise Refusal(
            f"line {above[-1].number} may give units, or be a row without numbers; set header to "
            "true to skip it, or put numbers or NA in its cells."
        )
    request.notes.append(f"line {above[-1].number} was skipped as one of units")
    return Header(above[-2], 0)


def _is_title(cells: list[str], width: int) -> bool:
    """A line without numbers, or one of another length that has words."""
    if not any(map(is_number, cells)):
        return any(map(is_text, cells))
    return len(cells) != width and any(map(is_text, cells))


def _is_wordy(cells: list[str]) -> bool:
    return len(cells) > 1 and 2 * sum(map(is_text, cells)) > len(cells)


def _reach(rows: list[Line]) -> int:
    """The number of columns up to the last that holds anything."""
    return next(c for c in range(len(rows[0].cells), 0, -1) if any(column_of(rows, c - 1)))


def _header_among(
    request: Request, above: list[Line], rows: list[Line], texts: range
) -> Header | None:
    """The last line above the rows, if it has a name for their columns."""
    if not above:
        return None
    line, reach = above[-1], _reach(rows)
    filled = sum(map(bool, line.cells))
    # Where every line ends with a delimiter, so does a header without its corner.
    if filled == reach - 1 and all(line.cells[:filled]) and len(line.cells) < len(rows[0].cells):
        return Header(line, 1) if _lacks_corner(request, line, rows, texts) else None
    is_title = filled == 1 and reach - texts.start > 1 and line.cell(0) + line.cell(texts.start)
    if len(line.cells) < reach or is_title:
        return None
    return Header(line, 0)


def _lacks_corner(request: Request, line: Line, rows: list[Line], texts: range) -> bool:
    """Whether words that are one fewer than the columns name all but the first, or are a title."""
    if texts or request.row_labels or (line.starts_quoted and rows[0].starts_quoted):
        return True
    if request.row_labels is False or not are_ids(column_of(rows, 0)):
        return False
    if request.header or (len(line.cells) > 1 and request.delimiter != " "):
        return True
    numbered = look_like_ids(rows, 0)
    if len(line.cells) > 1 and numbered is not None:
        return numbered
    if numbered is not False and len(rows) > 2 and " " not in line.cells[0]:
        raise Refusal(
            f"line {line.number} may be a title, or name the columns beside the rows' names; set "
            "row_labels to true or false."
        )
    return False


def _is_header(rows: list[Line], texts: range) -> bool:
    """Whether a first line with numbers names the columns."""
    first, rest = rows[0], rows[1:]
    if first.ends_quoted and all(own.starts_quoted and not own.ends_quoted for own in rest[:9]):
        return all(is_whole(cell) or is_text(cell) for cell in column_of(rest, 0))
    if _is_wordy(first.cells[max(texts.stop - 1, 0) :]):
        return not any(map(is_text, rest[0].cells[texts.stop :]))
    reach = _reach(rest)
    if len(first.cells) < reach:
        return len(first.cells) == reach - 1 and bool(texts) and is_number(first.cells[0])
    corner, labels = first.cell(texts.start), column_of(rest, texts.start)
    if texts or is_text(corner):
        return _has_scale(rows, corner, labels, range(max(texts.stop, texts.start + 1), reach))
    names, below = (own.cells[texts.start : reach] for own in rows[:2])
    if not corner and len(names) > 2 and are_ids(labels):
        if labels[0] in ("0", "1") and counts_up(names[1:]) and counts_up(labels):
            return True
        if len(labels) > 1 and steps(names[1:]):
            _ask(first, names[1:])
    if may_be_numbering(names, below, SUSPICIOUS_RUN):
        _ask(first, names)
    return False


def _has_scale(rows: list[Line], corner: str, labels: list[str], values: range) -> bool:
    """Whether a first line like "gene,0,6,12" is a header, by its corner and by its numbers."""
    names, *below = ([line.cell(column) for column in values] for line in rows[:20])
    is_id = headings.is_id(corner) and not any(map(headings.is_id, labels))
    if not corner or (is_id and len(set(names)) == len(names)):
        return True
    known = headings.is_heading(corner) and not all(map(headings.is_heading, labels[:3]))
    if not any(map(is_text, labels)) or any(map(is_text, names)):
        return known
    stem = corner.lower()
    is_stem = known and all(own.lower().startswith(stem) and own != corner for own in labels)
    unlike = len(labels) > 1 and (
        (corner.islower() and all(label[:1].isupper() for label in labels))
        or (corner.isalpha() and all(any(map(str.isdigit, label)) for label in labels))
    )
    rises = steps(names)
    stands_out = bool(rises) and 2 * sum(bool(steps(row)) for row in below) <= len(below)
    if is_stem and len(set(names)) == len(names):
        return True
    signs = known, unlike and stands_out, len(names) > 2
    if len(below) > 1 and rises and sum(signs) > 1:
        return True
    if (
        (known and len(set(names)) == len(names) > 1)
        or (rises and _is_scale(names, below, stands_out))
        or may_be_numbering(names, below[0], 2)
    ):
        _ask(rows[0], names)
    return False


def _is_scale(ordered: list[str], below: list[list[str]], stands_out: bool) -> bool:
    """Whether numbers that are in order are too many, or too round, to be so by chance."""
    rises = steps(ordered)
    if stands_out and len(ordered) >= SUSPICIOUS_RUN - (rises[0] > 0):
        return True
    is_even = max(rises) - min(rises) <= 1e-9 * abs(rises[0]) and abs(rises[0]) > 2
    is_rounder = all(map(is_whole, ordered)) and not any(all(map(is_whole, own)) for own in below)
    return len(ordered) > 2 and rises[0] > 0 and ((is_even and stands_out) or is_rounder)


def _ask(line: Line, names: list[str]) -> None:
    raise Refusal(
        f"line {line.number} has {names[0]}, {names[1]}, …, which may name the columns or be "
        "data; set header to true or false."
    )

"""Find the numbers in a table: below its titles and header, right of its row labels.

What could be data is never dropped on a guess: the user is asked.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from .numbers import is_number, is_text
from .request import Refusal

_INDEX_NAMES = {"", "#", "id", "idx", "index", "row", "no", "no.", "nr", "unnamed: 0"}
_SUMMARIES = {"total", "totals", "sum", "grand total", "mean", "average"}
# So many numbers that count up are more likely labels than data.
_SUSPICIOUS_RUN = 5
_SAMPLE = 200


class Line(NamedTuple):
    number: int
    cells: list[str]


class Body(NamedTuple):
    lines: list[Line]
    columns: range


def find_body(lines: list[Line], header: bool | None, row_labels: bool | None) -> Body:
    numeric = [line for line in lines[-_SAMPLE:] if any(map(is_number, line.cells))]
    if not numeric:
        raise Refusal("it holds no numbers; if it is a table of them, pass its delimiter.")
    width = Counter(len(line.cells) for line in reversed(numeric)).most_common(1)[0][0]
    start = next(i for i, line in enumerate(lines) if not _is_title(line.cells, width))
    if (
        start + 2 < len(lines)
        and _is_wordy(lines[start].cells)
        and all(map(is_text, lines[start + 1].cells[1:]))
    ):
        start += 2  # a title that has a number, and by chance the table's width; then a header
    above, lines = lines[:start], lines[start:]
    names = (
        above[-1].cells if above and sum(map(bool, above[-1].cells)) > min(1, width - 1) else None
    )
    if len(lines) > 1 and names is None and (header or (header is None and _is_header(lines))):
        names, lines = lines[0].cells, lines[1:]
    if header is False and names is not None:
        lines = [above[-1], *lines]
        names = None
    columns = _used_columns(lines, names, width)
    labels = _label_count(lines, names, columns, width) if row_labels is None else int(row_labels)
    while names and len(columns) > labels + 1 and all(map(is_text, _column(lines, columns[-1]))):
        columns = columns[:-1]  # labels or remarks on the right
    body = Body(lines, columns[labels:])
    if header is None and names is None:
        _refuse_counting_row(body, labels)
    if labels:
        _refuse_summary(lines[-1], columns.start)
    if names is not None and len(names) == width:
        _refuse_summary(Line(lines[0].number - 1, names), columns[-1])
    return body


def _is_title(cells: list[str], width: int) -> bool:
    """A line without numbers, or one of another length that has words."""
    if not any(map(is_number, cells)):
        return any(map(is_text, cells))
    return len(cells) != width and any(map(is_text, cells))


def _is_wordy(cells: list[str]) -> bool:
    return len(cells) > 1 and 2 * sum(map(is_text, cells)) > len(cells)


def _is_header(lines: list[Line]) -> bool:
    """Whether a first line with numbers names the columns, as words or an empty corner show."""
    if _is_wordy(lines[0].cells):
        return not any(map(is_text, lines[1].cells))
    (corner, *names), labels = lines[0].cells, _column(lines[1:], 0)
    if corner or not names:
        return False
    return all(map(is_text, labels)) or (
        len(names) > 1 and labels[0] in ("0", "1") and _counts(names) and _counts(labels)
    )


def _used_columns(lines: list[Line], names: list[str] | None, width: int) -> range:
    """Without the wholly empty ones on either side."""
    used = [
        column
        for column in range(width)
        if any(any(line.cells[column : column + 1]) for line in lines)
        or (names is not None and any(names[column : column + 1]))
    ]
    columns = range(used[0], used[-1] + 1)
    for line in lines:
        if len(line.cells) < columns.stop or any(line.cells[columns.stop :]):
            raise Refusal(
                f"line {line.number} has {len(line.cells)} cells, where the others have {width}; "
                "mend or remove it."
            )
    return columns


def _label_count(lines: list[Line], names: list[str] | None, columns: range, width: int) -> int:
    count = 0
    for column in columns[:-1]:
        cells = _column(lines, column)
        texts = sum(map(is_text, cells))
        if texts <= sum(map(is_number, cells)):
            break
        count += 1
    if count or len(columns) == 1:
        return count
    first = _column(lines, columns.start)
    if names is not None:
        # R leaves the corner out; pandas leaves it empty.
        corner = (
            ""
            if len(names) == width - 1 == columns.stop - 1
            else "".join(names[columns.start :][:1]).lower()
        )
        if not corner or (corner in _INDEX_NAMES and len(set(first)) == len(first)):
            return 1
    second = _column(lines, columns.start + 1)
    if _looks_like_labels(first, second, _SUSPICIOUS_RUN):
        raise Refusal(
            f"its first column counts {first[0]}, {first[1]}, …, so it may number the rows; set "
            "row_labels to true or false."
        )
    return 0


def _refuse_counting_row(body: Body, labels: int) -> None:
    if len(body.lines) < 2:
        return
    first, second = (line.cells[body.columns.start : body.columns.stop] for line in body.lines[:2])
    if _looks_like_labels(first, second, 2 if labels else _SUSPICIOUS_RUN):
        raise Refusal(
            f"line {body.lines[0].number} counts {first[0]}, {first[1]}, …, so it may name the "
            "columns; set header to true or false."
        )


def _looks_like_labels(cells: Sequence[str], beside: Sequence[str], run: int) -> bool:
    """Whether they count up, for long or in another style than their neighbours."""
    if len(cells) < 2 or not _counts(cells) or _counts(beside):
        return False
    padded = all(cell.replace(",", ".").endswith(".0") or "." in cell for cell in beside)
    return len(cells) >= run or (padded and cells[0] == "0" and len(cells) > 2)


def _refuse_summary(line: Line, column: int) -> None:
    if line.cells[column].lower().rstrip(":") in _SUMMARIES:
        raise Refusal(
            f"line {line.number} has {line.cells[column]!r}, a summary; remove or rename it."
        )


def _column(lines: list[Line], column: int) -> list[str]:
    return ["".join(line.cells[column : column + 1]) for line in lines[:_SAMPLE]]


def _counts(cells: Sequence[str]) -> bool:
    if not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    return all(int(b) == int(a) + 1 for a, b in pairwise(cells))

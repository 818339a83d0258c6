"""CSV, TSV and the like, as people save them."""

from __future__ import annotations

import csv
import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .numbers import is_absent, is_number, number
from .request import Refusal, Request
from .table_layout import Body, Line, find_body

_DELIMITERS = "\t", ";", "|", ","  # on a tie, the first wins
_DECLARED = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_PLAIN = re.compile(r"[0-9eE+.\-]*")
_SAMPLED_LINES, _SAMPLED_CELLS = 30, 200


@dataclass(frozen=True)
class TableOptions:
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    missing: float | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, but is {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', but is {self.decimal!r}.")


def read_table(request: Request, text: str, options: TableOptions) -> Any:
    request.refuse_key()
    delimiter = options.delimiter
    if declared := _DECLARED.match(text):  # Excel's own hint
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or _likeliest_delimiter(text)
    body = find_body(_lines(text, delimiter), options.header, options.row_labels)
    if not body.columns:
        raise Refusal("it has no numbers beside its row labels.")
    start, stop = body.columns.start, body.columns.stop
    cells = [line.cells[start:stop] for line in body.lines]
    unsure = options.decimal == "," or (delimiter == ";" and options.decimal is None)
    if not unsure and all(all(row) and _PLAIN.fullmatch("".join(row)) for row in cells):
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass  # the careful way names the cell
    values = _values(body, {cell for row in cells for cell in row}, delimiter, options)
    return np.array([[values[cell] for cell in row] for row in cells], dtype=np.float64)


def _lines(text: str, delimiter: str) -> list[Line]:
    """The lines that hold anything but a remark."""
    if delimiter == " ":
        text = re.sub(r" +$", "", text.replace("\t", " "), flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    lines = []
    for row in reader:
        cells = [cell.strip().removeprefix("\ufeff") for cell in row]
        remark = cells and cells[0].startswith("# ")
        if any(cells) and not (remark or (delimiter == " " and cells[0] == "#")):
            lines.append(Line(reader.line_num, cells))
    return lines


def _likeliest_delimiter(text: str) -> str:
    """The one that makes the largest share of the last lines' cells numbers."""
    sample = "\n".join(text.rstrip().rsplit("\n", _SAMPLED_LINES)[-_SAMPLED_LINES:])

    def score(delimiter: str) -> float:
        try:
            rows = [line.cells[:_SAMPLED_CELLS] for line in _lines(sample, delimiter)]
        except csv.Error:
            return 0.0
        filled = [[cell for cell in row if cell] for row in rows if len(row) > 1]
        return sum(sum(map(is_number, row)) / len(row) for row in filled if row)

    # Blanks part tabs' cells too, and the words of a title; so they must win by far.
    marked = max(_DELIMITERS, key=score)
    return " " if score(" ") > 1.4 * score(marked) else marked


def _values(body: Body, cells: set[str], delimiter: str, options: TableOptions) -> dict[str, Any]:
    """The value of each distinct cell, under the one decimal mark that suits them all."""
    marks = options.decimal or ".,"
    readings = {mark: {cell: number(cell, mark) for cell in cells} for mark in marks}
    for reading in readings.values():
        reading.update((cell, options.missing) for cell in cells if is_absent(cell))
    wrong = {mark: {c for c, v in own.items() if v is None} for mark, own in readings.items()}
    suitable = [mark for mark in marks if not wrong[mark]]
    if not suitable:
        place, cell = _first_of(body, min(wrong.values(), key=len))
        if is_absent(cell):
            what = repr(cell) if cell else "empty"
            raise Refusal(
                f"{place} is {what}; fill it in, or give its value with missing (0, or nan)."
            )
        raise Refusal(
            f"{place} is {cell[:40]!r}, which is no number or has another decimal mark than the "
            "rest; mend it, or set header, row_labels or decimal."
        )
    first, last = readings[suitable[0]], readings[suitable[-1]]
    differing = {cell for cell in cells if abs(first[cell] - last[cell]) > 0}  # type: ignore[operator]
    if differing:
        # Each such cell is like 1.234 or 1,234. Only the usual mark for this delimiter is trusted.
        usual = "," if delimiter == ";" else "."
        if unusual := {cell for cell in differing if usual not in cell}:
            place, cell = _first_of(body, unusual)
            raise Refusal(
                f"{place} is {cell!r}, a fraction or thousands; set decimal to '.' or ','."
            )
        return readings[usual]
    return first


def _first_of(body: Body, cells: set[str]) -> tuple[str, str]:
    return next(
        (f"line {line.number}, column {column + 1}", line.cells[column])
        for line in body.lines
        for column in body.columns
        if line.cells[column] in cells
    )

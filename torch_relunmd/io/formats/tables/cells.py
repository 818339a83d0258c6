"""Split lines of text into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .numbers import is_number

DELIMITERS = "\t", ";", "|", ","  # on a tie, the first wins
_SAMPLED_LINES, _SAMPLED_CELLS = 30, 200
_DECLARED = re.compile(rb'"?sep=(.)"?\n', re.IGNORECASE)


class Line(NamedTuple):
    number: int
    cells: list[str]  # none, if the line is blank
    # R quotes names and leaves numbers bare, which tells the two apart.
    starts_quoted: bool = False
    ends_quoted: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def split(
    lines: Iterable[str], delimiter: str, *, first: int = 1, quotes: bool = True
) -> Iterator[Line]:
    """The delimiter " " stands for any run of blanks. ``first`` is the first line's number."""
    raw = ""

    def remembered() -> Iterator[str]:
        nonlocal raw
        for line in lines:
            raw = line.replace("\t", " ").strip() if delimiter == " " else line.strip(" \n")
            yield raw + "\n"

    quote = '"' if quotes else None
    reader = csv.reader(remembered(), delimiter=delimiter, skipinitialspace=True, quotechar=quote)
    for row in reader:
        marks = raw.startswith('"'), raw.rstrip(delimiter).endswith('"')
        yield Line(first + reader.line_num - 1, [cell.strip() for cell in row], *marks)


def declared_delimiter(text: bytes) -> str | None:
    """Excel's own hint, which takes the first line."""
    declared = _DECLARED.match(text)
    return declared[1].decode() if declared else None


def likeliest_delimiter(text: bytes) -> str:
    """The one that makes the largest share of the last lines' cells numbers."""
    last = text.rstrip().rsplit(b"\n", _SAMPLED_LINES)[-_SAMPLED_LINES:]
    sample = [line.decode() for line in last]
    sample = [line for line in sample if not line.startswith("# ")] or sample

    def score(delimiter: str) -> float:
        try:
            rows = [line.cells[:_SAMPLED_CELLS] for line in split(sample, delimiter)]
        except csv.Error:
            return 0.0
        filled = [[cell for cell in row if cell] for row in rows if len(row) > 1]
        return sum(sum(map(is_number, row)) / len(row) for row in filled if row)

    # Blanks part tabs' cells too, and the words of a title; so they must win by far.
    marked = max(DELIMITERS, key=score)
    return " " if score(" ") > 1.4 * score(marked) else marked

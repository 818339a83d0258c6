"""What a run of cells looks like: labels, a scale, or data."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from statistics import median

from .cells import Line
from .numbers import is_number, is_text, is_whole, number

SAMPLE = 200
# So many numbers that count up are more likely labels than data.
SUSPICIOUS_RUN = 5


def column_of(lines: list[Line], column: int) -> list[str]:
    return [line.cell(column) for line in lines[:SAMPLE]]


def is_textual(cells: Sequence[str]) -> bool:
    return sum(map(is_text, cells)) > sum(map(is_number, cells))


def text_columns(lines: list[Line], columns: range) -> range:
    """Those at the left that hold mostly text. The last column is never among them."""
    numeric = (c for c in columns[:-1] if not is_textual(column_of(lines, c)))
    return range(columns.start, next(numeric, columns[-1]))


def are_ids(cells: Sequence[str]) -> bool:
    return all(map(is_whole, cells)) and len(set(cells)) == len(cells)


def counts_up(cells: Sequence[str]) -> bool:
    if not all(is_whole(cell) and len(cell) < 10 for cell in cells):
        return False
    return all(int(b) == int(a) + 1 for a, b in pairwise(cells))


def look_like_ids(rows: list[Line], column: int) -> bool | None:
    """Whether a column of numbers stands out from those to its right; None if that is unclear."""
    cells = column_of(rows, column)
    if not are_ids(cells) or len(cells) < 2:
        return False
    if counts_up(cells) or (len(cells) >= SUSPICIOUS_RUN and steps(cells)):
        return True
    beside = (
        number(cell, ".") for row in rows[:SAMPLE] for cell in row.cells[column + 1 :][:SAMPLE]
    )
    if median(map(float, cells)) > max(filter(None, beside), default=0):
        return True
    return False if "0" in cells else None


def steps(cells: Sequence[str]) -> list[float]:
    """The steps from each number to the next if they all rise or all fall, and else none."""
    values = [own for cell in cells if (own := number(cell.replace(",", "."), ".")) is not None]
    found = [b - a for a, b in pairwise(values)] if len(values) == len(cells) else []
    return found if all(step > 0 for step in found) or all(step < 0 for step in found) else []


def may_be_numbering(cells: Sequence[str], beside: Sequence[str], run: int) -> bool:
    """Whether they count up, for long or in another style than their neighbours."""
    if len(cells) < 2 or not counts_up(cells) or counts_up(beside):
        return False
    padded = all(cell.replace(",", ".").endswith(".0") or "." in cell for cell in beside)
    return len(cells) >= run or (padded and cells[0] == "0" and len(cells) > 2)

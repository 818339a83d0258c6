"""Whether a few columns are a list of entries or a narrow table, by their names and content."""

from __future__ import annotations

from itertools import groupby
from typing import Literal, TypeAlias

from .. import headings
from ..tables.numbers import is_number, number
from .sketch import Sketch

Verdict: TypeAlias = Literal["list", "table", "either"]

# Fewer lines than this show no pattern, and more would be an odd table of two or three columns.
_FEW, _SEVERAL, _MANY = 4, 20, 1000
_YEAR_1980 = 315_532_800


def are_ids(cells: list[str]) -> bool:
    """Whether all are whole numbers from 0, however they are written."""
    values = (number(cell, ".") for cell in set(cells))
    return all(value is not None and value >= 0 and value.is_integer() for value in values)


def verdict(sketch: Sketch) -> Verdict:
    keys = _Keys(sketch)
    if not keys.are_possible:
        return "table"
    found = _under_names(sketch, keys) if sketch.names else _without_names(sketch, keys)
    has_more_numbers = not all(map(sketch.holds_text, sketch.roles.spare))
    return "either" if found == "list" and has_more_numbers else found


class _Keys:
    """The first entries' rows and columns."""

    def __init__(self, sketch: Sketch) -> None:
        sides = sketch.roles[:2]
        cells = [sketch.cells(at) for at in sides]
        self.count, self.pairs = len(sketch.rows), list(zip(*cells, strict=True))
        self.textual = [sketch.holds_text(at) for at in sides]
        self.distinct = [len(set(own)) for own in cells]
        self.repeat = [distinct < self.count for distinct in self.distinct]
        self.overlap = not set(cells[0]).isdisjoint(cells[1])
        self.unique = len(set(self.pairs)) >= 0.99 * self.count
        # A list is usually written one row, or one column, at a time.
        self.grouped = any(
            distinct == sum(1 for _ in groupby(own)) <= self.count - max(2, self.count // 4)
            for own, distinct in zip(cells, self.distinct, strict=True)
        )
        self.are_possible = all(
            # Beside text, a few recurring numbers such as doses are keys too.
            text or are_ids(own) or (any(self.textual) and 2 * distinct <= self.count)
            for text, own, distinct in zip(self.textual, cells, self.distinct, strict=True)
        )


def _under_names(sketch: Sketch, keys: _Keys) -> Verdict:
    row, column, value, spare = sketch.roles
    one, other = sketch.name(row), sketch.name(column)
    valued = value is None or headings.is_value(sketch.name(value))
    if headings.are_ends(one, other) or headings.are_positions(one, other):
        # Short names such as "from,to" and "i,j" might head any columns.
        if valued or all(keys.textual) or (keys.unique and any(keys.repeat)):
            return "list"
        return "either" if keys.unique or len(one) > 4 else "table"
    named = [headings.is_key(name) for name in (one, other)]
    if all(named) and (keys.repeat[0] or (valued and keys.repeat[1] and not spare)):
        if keys.unique or (valued and not spare):
            return "list" if valued or not spare else "table"
        return "table" if spare else "either"
    if not all(map(sketch.holds_text, spare)):
        return "table"
    if value is None and keys.textual[1]:
        return "list" if any(keys.repeat) or keys.overlap else "table"
    if not keys.repeat[0]:
        long_in_sample = keys.count >= _MANY and keys.grouped and keys.textual[1]
        return "list" if long_in_sample and valued else "table"
    if value is not None and valued and (keys.unique or all(keys.textual)):
        return "list" if any(keys.textual) or any(named) or keys.grouped else "either"
    if keys.textual[1]:
        return "list" if keys.unique and keys.repeat[1] else "either"
    plain = keys.unique and keys.repeat[1] and keys.count > _FEW
    if keys.textual[0]:
        return "either" if plain and value is not None else "table"
    return "either" if plain and (keys.grouped or any(named)) else "table"


def _without_names(sketch: Sketch, keys: _Keys) -> Verdict:
    _, _, value, spare = sketch.roles
    timed = any(_are_times(sketch.cells(at)) for at in [value, *spare] if at is not None)
    if len(spare) > timed:
        return "table"
    if all(keys.textual):
        if all(keys.repeat) or (value is None and (any(keys.repeat) or keys.overlap)):
            return "list"
        return "either" if keys.repeat[0] or keys.overlap else "table"
    if any(keys.textual):
        listed = value is not None and keys.unique and keys.repeat[0] and keys.count >= _FEW
        return "either" if listed and (keys.repeat[1] or keys.textual[1]) else "table"
    if keys.count < _FEW or not any(keys.repeat):
        return "table"
    if timed or (keys.count >= _MANY and keys.unique and all(keys.repeat)):
        return "either"
    values = [] if value is None else sketch.cells(value)
    # A list has no zeros, but for a last entry that sets the size.
    has_zeros = any(number(cell, ".") == 0 for cell in values[:-1])
    if not keys.unique or (has_zeros and keys.count < _SEVERAL):
        return "table"
    recurring = max(keys.distinct) <= 0.8 * keys.count
    # Lists are seldom saved with commas, so those need more evidence.
    telling = sketch.listing.delimiter in " \t" or keys.count >= _SEVERAL or not are_ids(values)
    return "either" if keys.grouped or (recurring and telling and not has_zeros) else "table"


def _are_times(cells: list[str]) -> bool:
    return all(is_number(cell) and (number(cell, ".") or 0) > _YEAR_1980 for cell in cells[:100])

"""Whether a few columns are a list of entries or a narrow table, by their names and content."""

from __future__ import annotations

from itertools import groupby
from typing import Literal, TypeAlias

from .. import headings
from ..tables.numbers import is_number, number
from ..tables.patterns import steps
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
    """What the first entries' rows and columns have in common with those of a list."""

    def __init__(self, sketch: Sketch) -> None:
        row, column, value, _ = sketch.roles
        cells = sketch.cells(row), sketch.cells(column)
        self.count = count = len(sketch.rows)
        distinct = [len(set(own)) for own in cells]
        self.textual = [sketch.holds_text(row), sketch.holds_text(column)]
        self.repeat = [own < count for own in distinct]
        self.recur = [own <= 0.8 * count for own in distinct]
        self.overlap = not set(cells[0]).isdisjoint(cells[1])
        self.unique = len(set(zip(*cells, strict=True))) >= 0.99 * count
        # A list is usually written one row, or one column, at a time.
        self.grouped = any(
            kinds == sum(1 for _ in groupby(own)) <= count - max(2, count // 4)
            for own, kinds in zip(cells, distinct, strict=True)
        )
        self.are_possible = all(
            # Beside text, a few recurring numbers such as doses are keys too.
            text or are_ids(own) or (any(self.textual) and 2 * kinds <= count)
            for text, own, kinds in zip(self.textual, cells, distinct, strict=True)
        )
        # A list seldom has zeros, but for a last entry that sets the size.
        self.values = [] if value is None else sketch.cells(value)
        self.list_zeros = any(number(cell, ".") == 0 for cell in set(self.values[:-1]))


def _under_names(sketch: Sketch, keys: _Keys) -> Verdict:
    row, column, value, spare = sketch.roles
    one, other = sketch.name(row), sketch.name(column)
    counted = value is not None and headings.is_value(sketch.name(value))
    fitting = counted or value is None
    if headings.are_ends(one, other) or headings.are_positions(one, other):
        # Short names such as "from,to" and "i,j" might head any columns.
        if fitting or all(keys.textual) or (keys.unique and any(keys.repeat)):
            return "list"
        return "either" if keys.unique or len(one) > 4 else "table"
    if headings.is_key(one) and headings.is_key(other):
        # Words such as "user" and "item" might too, but not "user_id" and "item_id".
        are_both_ids = headings.is_id(one) and headings.is_id(other)
        certain = keys.textual[1] or are_both_ids
        if fitting and (any(keys.repeat) if certain else keys.repeat[0]):
            return "list" if certain or counted or keys.unique else "either"
        if counted and not spare and not headings.are_of_one_thing(one, other):
            return "list" if certain else "either"
        if keys.repeat[0] and not spare and (certain or keys.unique):
            return "list" if keys.unique and (certain or keys.grouped) else "either"
    if not all(map(sketch.holds_text, spare)):
        return "table"
    if keys.textual[1]:
        is_pair = headings.is_key(headings.shared_stem(one, other) or "")
        if fitting and (is_pair or keys.repeat[0]):
            return "list"
        if value is None:
            return "list" if keys.repeat[1] or keys.overlap else "table"
        if keys.repeat[0]:
            return "list" if keys.unique and keys.repeat[1] else "either"
        # The sample of a long list may end within its first column.
        if counted and keys.count >= _MANY and keys.grouped:
            return "list"
        return "either" if counted and keys.repeat[1] else "table"
    if value is None or not (keys.unique and keys.repeat[0]):
        return "table"
    if counted and keys.textual[0] and (headings.is_heading(other) or all(keys.recur)):
        return "list"
    if counted and (keys.grouped or all(keys.recur)):
        return "either"
    regular = keys.textual[0] or (keys.grouped and not keys.list_zeros)
    return (
        "either" if regular and all(keys.recur) and keys.count > _FEW + keys.textual[0] else "table"
    )


def _without_names(sketch: Sketch, keys: _Keys) -> Verdict:
    _, _, value, spare = sketch.roles
    timed = any(_are_times(sketch.cells(at)) for at in [value, *spare] if at is not None)
    if len(spare) > timed:
        return "table"
    if all(keys.textual):
        if all(keys.repeat) or (value is None and (any(keys.repeat) or keys.overlap)):
            return "list"
        return "either" if keys.repeat[0] or keys.overlap else "table"
    is_long = keys.count >= _MANY and keys.unique and not steps(sketch.cells(sketch.roles.row))
    if is_long and not any(keys.textual):
        return "either"
    if keys.count < _FEW:
        return "table"
    if not any(keys.textual) and _is_small_list(sketch, keys):
        return "either"
    if not any(keys.repeat):
        return "table"
    if any(keys.textual):
        listed = value is not None and keys.unique and keys.repeat[0]
        return "either" if listed and (keys.recur[1] or keys.textual[1]) else "table"
    if timed:
        return "either"
    if not keys.unique or (keys.list_zeros and keys.count < _SEVERAL):
        return "table"
    # Lists are seldom saved with commas, so those need more evidence.
    blanks = sketch.listing.delimiter in " \t"
    telling = blanks or keys.count >= _SEVERAL or not are_ids(keys.values)
    scattered = all(keys.recur) and telling and not keys.list_zeros
    return "either" if keys.grouped or scattered else "table"


def _is_small_list(sketch: Sketch, keys: _Keys) -> bool:
    """Whether few ids, which need not recur, are in another style than a table's numbers."""
    ids = (number(cell, ".") or 0 for at in sketch.roles[:2] for cell in set(sketch.cells(at)))
    if not keys.unique or keys.list_zeros or max(ids) > 3 * keys.count:
        return False
    is_styled = not are_ids(keys.values) if keys.values else keys.overlap
    return is_styled and sketch.listing.delimiter in " \t"


def _are_times(cells: list[str]) -> bool:
    return all(is_number(cell) and (number(cell, ".") or 0) > _YEAR_1980 for cell in cells[:100])

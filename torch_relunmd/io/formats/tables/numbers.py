"""Numbers as spreadsheets write them."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection

from ..request import Refusal, Request

_SIGNS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word)
    for sign in ("", "+", "-")
    for word in ("nan", "inf", "infinity")
}
_ABSENT = {"", "na", "n/a", "#n/a", "<na>", "n.a.", "n.d.", "n/d", "null", "none", "missing"}
_ABSENT |= {"?", ".", "-", "--", "\u2013", "\u2014", "\\n"}  # the last is MySQL's \N


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number(cell: str, decimal: str) -> float | None:
    """The cell's value with that decimal mark; None if it has none. Thousands may be grouped."""
    cell = cell.translate(_SIGNS)
    match = _PATTERNS[decimal].fullmatch(cell)
    if match is None:
        return _WORDS.get(cell.lower())
    return float((cell.replace(match["gap"], "") if match["gap"] else cell).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(number(cell, decimal) is not None for decimal in _PATTERNS)


def is_absent(cell: str) -> bool:
    return cell.lower() in _ABSENT


def is_text(cell: str) -> bool:
    return not (is_absent(cell) or is_number(cell))


def is_whole(cell: str) -> bool:
    return cell.isascii() and cell.isdecimal()


def cell_values(
    request: Request,
    cells: Collection[str],
    delimiter: str,
    first_of: Callable[[set[str]], tuple[str, str]],
) -> dict[str, float]:
    """The value of each distinct cell, under the one decimal mark that suits them all.

    ``first_of`` gives the place and the text of the earliest among some cells, for an error.
    """
    readings: dict[str, dict[str, float]] = {}
    for mark in request.decimal or ".,":
        pairs = ((c, request.missing if is_absent(c) else number(c, mark)) for c in cells)
        readings[mark] = {cell: value for cell, value in pairs if value is not None}
    suitable = [reading for reading in readings.values() if len(reading) == len(cells)]
    if not suitable:
        place, cell = first_of(set(cells) - max(readings.values(), key=len).keys())
        if is_absent(cell):
            what = repr(cell) if cell else "empty"
            raise Refusal(
                f"{place} is {what}; fill it in, or give its value with missing (0, or nan)."
            )
        raise Refusal(
            f"{place} is {cell[:40]!r}, which is no number or has another decimal mark than the "
            "rest; mend it, or set header, row_labels or decimal."
        )
    differing = {cell for cell in cells if abs(suitable[0][cell] - suitable[-1][cell]) > 0}
    if not differing:
        return suitable[0]
    # Each such cell is like 1.234 or 1,234. Only the usual mark for this delimiter is trusted.
    usual = "," if delimiter == ";" else "."
    if unusual := {cell for cell in differing if usual not in cell}:
        place, cell = first_of(unusual)
        raise Refusal(f"{place} is {cell!r}, a fraction or thousands; set decimal to '.' or ','.")
    return readings[usual]

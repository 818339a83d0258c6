"""Numbers as spreadsheets write them."""

from __future__ import annotations

import re

_SIGNS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + word)
    for sign in ("", "+", "-")
    for word in ("nan", "inf", "infinity")
}
_ABSENT = {"", "na", "n/a", "#n/a", "null", "none", "-", "?", "."}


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

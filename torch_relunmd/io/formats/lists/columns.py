"""Parse the columns of a long list: with NumPy if it is regular, and else line by line."""

from __future__ import annotations

import itertools
import re
import unicodedata
import warnings
from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ..entries import Array
from ..request import Refusal, Request
from ..tables.cells import Line, split
from ..tables.numbers import cell_values, is_absent
from ..text import lines_from

# A key is any text; a whole number may be written as 2.0e0, as MATLAB does.
Kind: TypeAlias = Literal["key", "whole", "real"]

_BLOCK = 1 << 18
_GROUPED = re.compile(rb"\.\d{3}\b")


class Listing(NamedTuple):
    """Lines of ``width`` cells each, from the byte ``start`` on."""

    text: bytes
    start: int
    width: int
    delimiter: str = " "  # which stands for any run of blanks
    comment: str | None = None


class Column(NamedTuple):
    numbers: Array
    names: list[str] | None = None  # for keys of text, which the numbers then point into


def read_columns(request: Request, listing: Listing, kinds: Mapping[int, Kind]) -> list[Column]:
    """The columns at those positions, in that order."""
    quotes = _quotes_pair_up(listing)
    doubtful_marks = request.decimal == "," or (
        listing.delimiter == ";" and _GROUPED.search(listing.text, listing.start)
    )
    keeps_zeros = "key" in kinds.values() and _has_leading_zeros(listing)
    for integers in () if doubtful_marks else (False,) if keeps_zeros else (True, False):
        try:
            return _at_once(listing, kinds, integers, quotes)
        except (ValueError, DeprecationWarning):  # older NumPy warns of 1.5 as an integer
            continue
    return _line_by_line(request, listing, kinds, quotes)


def check_count(found: int, declared: int) -> None:
    if found != declared:
        cause = "it may be truncated" if found < declared else "mend its sizes"
        raise Refusal(f"it declares {declared:,} entries, but has {found:,}; {cause}.")


def _at_once(
    listing: Listing, kinds: Mapping[int, Kind], integers: bool, quotes: bool
) -> list[Column]:
    codes = {at: _coder() for at, kind in kinds.items() if kind == "key" and not integers}
    types = {
        at: "f8" if kind == "real" or (kind == "whole" and not integers) else "i8"
        for at, kind in kinds.items()
    }
    options: dict[str, Any] = {
        "dtype": [(str(at), types.get(at, "U1")) for at in range(listing.width)],
        "delimiter": None if listing.delimiter == " " else listing.delimiter,
        "comments": listing.comment,
        "quotechar": '"' if quotes else None,
        "converters": {at: coder.__getitem__ for at, coder in codes.items()},
        "encoding": None,
        "ndmin": 1,
    }
    most, count = listing.text.count(b"\n", listing.start), 0
    numbers = {at: np.empty(most, own) for at, own in types.items()}
    with warnings.catch_warnings(action="error", category=DeprecationWarning):
        warnings.simplefilter("ignore", UserWarning)  # of a block without entries
        for block in _blocks(listing):
            records = np.loadtxt(block.decode().split("\n"), **options)
            for at, own in numbers.items():
                own[count : count + len(records)] = records[str(at)]
            count += len(records)
    columns = []
    for at, kind in kinds.items():
        names = [_spelled(name) for name in codes[at]] if at in codes else None
        if names and any(not name or (quotes and name[0] == '"') for name in names):
            raise ValueError("a key is empty, or has a blank before its quote")
        if kind == "whole" and not integers and not _is_whole(numbers[at][:count]).all():
            raise ValueError("a number is not whole")
        columns.append(Column(numbers[at][:count], names))
    return columns


def _line_by_line(
    request: Request, listing: Listing, kinds: Mapping[int, Kind], quotes: bool
) -> list[Column]:
    """Slower; it takes what a table may hold, and names the line at fault."""
    coders, codes = {at: _coder() for at in kinds}, {at: array("q") for at in kinds}
    needed = max(kinds) + 1
    for entry, line in enumerate(_entries(listing, quotes), 1):
        if len(line.cells) < needed or any(line.cells[listing.width :]):
            raise _malformed(entry, line, listing)
        for at, coder in coders.items():
            codes[at].append(coder[line.cells[at]])
    columns = []
    for at, kind in kinds.items():
        cells, index = list(coders[at]), np.array(codes[at], np.int64)

        def first_of(wrong: set[str], at: int = at, kind: Kind = kind) -> tuple[str, str]:
            lines = enumerate(_entries(listing, quotes), 1)
            entry, line = next(own for own in lines if own[1].cells[at] in wrong)
            if kind != "real" or (listing.delimiter == " " and not is_absent(line.cells[at])):
                raise _malformed(entry, line, listing)
            return f"line {line.number}, column {at + 1}", line.cells[at]

        if kind == "key":
            if "" in cells:
                first_of({""})
            columns.append(Column(index, list(map(_spelled, cells))))
            continue
        # Programs write what blanks delimit, so a comma there is a fault unless the user says so.
        strict = kind == "whole" or (listing.delimiter == " " and request.decimal is None)
        if strict and (
            wrong := {c for c in cells if "," in c or (kind == "whole" and is_absent(c))}
        ):
            first_of(wrong)
        values = cell_values(request, cells, listing.delimiter, first_of)
        table = np.array([values[cell] for cell in cells], np.float64)
        if kind == "whole" and not (whole := _is_whole(table)).all():
            first_of(set(itertools.compress(cells, ~whole)))
        columns.append(Column(table[index]))
    return columns


def _entries(listing: Listing, quotes: bool) -> Iterator[Line]:
    lines = lines_from(listing.text, listing.start)
    if listing.comment:
        lines = (line.partition(listing.comment)[0] for line in lines)
    first = listing.text.count(b"\n", 0, listing.start) + 1
    every = split(lines, listing.delimiter, first=first, quotes=quotes)
    return (line for line in every if any(line.cells))


def _malformed(entry: int, line: Line, listing: Listing) -> Refusal:
    shown = listing.delimiter.join(line.cells)[:60]
    return Refusal(
        f"its entry {entry} is {shown!r} (line {line.number}), which is not the {listing.width} "
        "ids and numbers expected; mend or remove it."
    )


def _spelled(key: str) -> str:
    """An accent is one character on some systems and two on others, yet the key is the same."""
    return unicodedata.normalize("NFC", key.strip())


def _coder() -> defaultdict[str, int]:
    """Numbers each text when it is first looked up."""
    return defaultdict(itertools.count().__next__)


def _is_whole(numbers: Array) -> Array:
    whole: Array = np.isfinite(numbers) & (numbers == np.rint(numbers))
    return whole


def _blocks(listing: Listing) -> Iterator[bytes]:
    """Whole lines, few enough to stay in the cache."""
    text, start = listing.text, listing.start
    while start < len(text):
        stop = text.find(b"\n", start + _BLOCK) + 1 or len(text)
        yield text[start:stop]
        start = stop


def _quotes_pair_up(listing: Listing) -> bool:
    """Whether quotes enclose cells. A lone one, as in a list of words, is an ordinary character."""
    if listing.text.find(b'"', listing.start) < 0:
        return False
    for block in _blocks(listing):
        characters = np.frombuffer(block, np.uint8)
        quotes, ends = (np.flatnonzero(characters == ord(own)) for own in '"\n')
        if (quotes.searchsorted(ends) % 2).any():
            return False
    return True


def _has_leading_zeros(listing: Listing) -> bool:
    """Whether any cell is like 007, which as a key is not 7."""
    for block in _blocks(listing):
        characters = np.frombuffer(b"\n" + block, np.uint8)
        before, after = characters[:-2], characters[2:]
        opens = (before <= ord('"')) | (before == ord(listing.delimiter) % 256)
        if (opens & (characters[1:-1] == ord("0")) & (after - np.uint8(ord("0")) < 10)).any():
            return True
    return False

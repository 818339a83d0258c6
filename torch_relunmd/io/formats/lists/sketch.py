"""The top of a file that may be a list: its remarks, delimiter, header and first entries."""

from __future__ import annotations

import csv
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice
from typing import NamedTuple

from .. import headings
from ..request import Refusal, Request
from ..tables.cells import DELIMITERS, Line, declared_delimiter, split
from ..tables.numbers import is_number, is_text
from ..tables.patterns import is_textual
from ..text import after_lines, after_remarks, lines_from
from .columns import Listing

_FIRST_LINES, _SAMPLED_BYTES, _WIDEST = 60, 1 << 16, 40
_ATTRIBUTES = re.compile(rb"[ \t,]\{(?:'[^\n]*)?\}$", re.MULTILINE)
_UNDIRECTED = re.compile(r"^[#%]\s*(?:undirected|sym)\b", re.IGNORECASE | re.MULTILINE)
_WEIGHT = re.compile(rb"'weight': (?:np\.\w+\()?([^,})]+)")


class Roles(NamedTuple):
    """The positions of a list's columns."""

    row: int
    column: int
    value: int | None
    spare: list[int]  # those that hold more than an index, a time or nothing


@dataclass(frozen=True)
class Sketch:
    listing: Listing
    remarks: str
    names: list[str] | None
    rows: list[list[str]]  # the first entries
    maker: str | None  # "MovieLens" or "NetworkX", where the punctuation gives it away
    chosen: tuple[str | int, ...] | None  # the option ``columns``

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def name(self, column: int | None) -> str:
        return self.names[column] if self.names and column is not None else ""

    def holds_text(self, column: int) -> bool:
        return is_textual(self.cells(column)[:_FIRST_LINES])

    @property
    def is_undirected(self) -> bool:
        return _UNDIRECTED.search(self.remarks) is not None

    @cached_property
    def roles(self) -> Roles:
        if self.chosen is not None:
            row, column, *third = map(self._position, self.chosen)
            if len({row, column, *third}) < len(self.chosen):
                raise Refusal("columns names one column twice.")
            return Roles(row, column, third[0] if third else None, [])
        used = [at for at in range(self.listing.width) if any(self.cells(at))]
        if self.names and len(used) > 2 and headings.is_unnamed(self.names[used[0]]):
            used = used[1:]
        if named := self._named_roles(used):
            return named
        value = next((at for at in used[2:] + used[:2] if self._is_value(at, used)), None)
        rest = [at for at in used if at != value] if len(used) > 2 else used
        timeless = [at for at in rest if not headings.is_time(self.name(at))]
        row, column, *spare = timeless if len(timeless) > 1 else rest
        if value is None or len(used) == 2:
            value = next((at for at in spare if not self.holds_text(at)), None)
        return Roles(row, column, value, [at for at in spare if at != value])

    def _named_roles(self, used: list[int]) -> Roles | None:
        """Where two columns are named as the ends of an edge or as positions, in any order."""
        for row, column in combinations(used, 2):
            names = self.name(row), self.name(column)
            if not (headings.are_ends(*names) or headings.are_positions(*names)):
                continue
            rest = [at for at in used if at not in (row, column)]
            rest = [at for at in rest if not headings.is_time(self.name(at))]
            rest.sort(key=lambda at: not headings.is_value(self.name(at)))
            numeric = [at for at in rest if not self.holds_text(at)]
            values = [at for at in numeric if not headings.is_id(self.name(at))]
            value, more = next(iter(values), None), values[1:]
            before = [at for at in rest if at < column and not headings.is_value(self.name(at))]
            if not before or not (more or any(map(headings.is_vague, names))):
                ends = (column, row) if headings.are_reversed(*names) else (row, column)
                return Roles(*ends, value, [at for at in rest if at in more or at not in numeric])
        return None

    def _is_value(self, column: int, others: list[int]) -> bool:
        """Whether its name says so. Before the keys, it counts only if those are beyond doubt."""
        others = [at for at in others if at != column]
        keys = ([at for at in others if not headings.is_time(self.name(at))] or others)[:2]
        plain = column > keys[-1] or all(
            self.holds_text(at) or headings.is_id(self.name(at)) for at in keys
        )
        return plain and headings.is_value(self.name(column)) and not self.holds_text(column)

    def _position(self, wanted: str | int) -> int:
        if self.names and wanted in self.names:
            return self.names.index(str(wanted))
        if str(wanted).isdecimal() and int(wanted) < self.listing.width:
            return int(wanted)
        named = f"{', '.join(self.names)}, or " if self.names else ""
        raise Refusal(f"it has no column {wanted!r}; use {named}0 to {self.listing.width - 1}.")


def sketch_of(request: Request, text: bytes) -> Sketch | None:
    """None unless most of the first lines have the same few cells."""
    declared = declared_delimiter(text)
    start = after_remarks(text, after_lines(text, 0, declared is not None))
    text, maker = _plainly_delimited(text, start)
    first = list(islice(lines_from(text, start), _FIRST_LINES))
    delimiter = request.delimiter or declared or _delimiter(first)
    width = _usual_width(_split(first, delimiter))[0]
    if width < 2 or (width > _WIDEST and request.format is None and request.columns is None):
        return None
    remarks = text[:start].decode().split("\n")[:-1]
    while remarks and _is_entry(remarks[-1], delimiter, width):  # whose key is like "#hashtag"
        start -= len(remarks.pop().encode()) + 1
    stop = text.find(b"\n", start + _SAMPLED_BYTES) + 1 or len(text)
    lines = _split(text[start:stop].decode().split("\n"), delimiter)
    lines[1:] = [line for line in lines[1:] if not re.match(r"[#%](?: |$)", line.cells[0])]
    at = next(
        (i for i, line in enumerate(lines) if not _is_title(line, lines[i + 1 :][:1], width)), 0
    )
    top, rows = lines[at], [line.cells for line in lines[at:] if len(line.cells) == width]
    below = rows[len(top.cells) == width :]
    remarked = (headings.in_remark(own, delimiter, width) for own in reversed(remarks))
    names = None if request.header is False else next(filter(_name_keys, remarked), None)
    is_asked = request.header and not names
    if below and (is_asked or (request.header is not False and _is_header(top.cells, below))):
        names, rows = [""] * (width - len(top.cells)) + top.cells[:width], below
        start = after_lines(text, start, top.number)
    elif at:
        return None  # what lies above the entries might be one of them
    if sum(map(any, zip(*rows, strict=True))) < 2:
        return None
    chosen = None if request.columns is None else tuple(request.columns)
    listing = Listing(text, start, width, delimiter)
    return Sketch(listing, "\n".join(remarks), names, rows, maker, chosen)


def required_sketch(request: Request, text: bytes) -> Sketch:
    request.refuse_key()
    sketch = sketch_of(request, text)
    if sketch is None:
        raise Refusal(
            "it is no list of entries with a row, a column and perhaps a value on each line; "
            "mend its first lines, or pass its delimiter."
        )
    return sketch


def _plainly_delimited(text: bytes, start: int) -> tuple[bytes, str | None]:
    """Without MovieLens's "::", and with NetworkX's {'weight': 2} as a plain column."""
    line = text[start : text.find(b"\n", start)]
    if re.fullmatch(rb"\w+::\w+(?:::[\w.]+)*", line):
        return text[:start] + text[start:].replace(b"::", b"\t"), "MovieLens"
    if not _ATTRIBUTES.search(line):
        return text, None

    def weight(attributes: re.Match[bytes]) -> bytes:
        found = _WEIGHT.search(attributes[0])
        return attributes[0][:1] + (found[1] if found else b"1")

    plain = _ATTRIBUTES.sub(weight if b"'weight'" in text else b"", text[start:])
    return text[:start] + plain, "NetworkX"


def _split(lines: list[str], delimiter: str) -> list[Line]:
    """Without quoting if a quote is unpaired, since that would swallow the next lines."""
    try:
        every = list(split(lines, delimiter, quotes=all(own.count('"') % 2 == 0 for own in lines)))
    except csv.Error:
        return []
    return [line for line in every if any(line.cells)]


def _usual_width(lines: list[Line]) -> tuple[int, int]:
    """The commonest number of cells, and how many lines have it."""
    widths = Counter(len(line.cells) for line in reversed(lines))
    return widths.most_common(1)[0] if lines else (0, 0)


def _delimiter(lines: list[str]) -> str:
    for delimiter in DELIMITERS:
        own = _split(lines, delimiter)
        width, count = _usual_width(own)
        if width > 1 and 2 * count > len(own):
            # Blanks and tabs may be mixed, and a comma may be a decimal mark.
            pieces = [cell.split() for cell in own[-1].cells]
            if not any(len(words) > 1 and all(map(is_number, words)) for words in pieces):
                return delimiter
    return " "


def _is_entry(remark: str, delimiter: str, width: int) -> bool:
    cells = remark.split(None if delimiter == " " else delimiter)
    is_tag = re.match(r"#[^\W\d]", remark) is not None
    return is_tag and len(cells) == width > 2 and is_number(cells[2].strip())


def _is_title(line: Line, following: list[Line], width: int) -> bool:
    """Whether it has words, but too few or many for a header. R leaves out one name."""
    if not any(map(is_text, line.cells)):
        return False
    if len(line.cells) == width:
        return sum(map(bool, line.cells)) == 1
    is_last = any(len(own.cells) == width and any(map(is_number, own.cells)) for own in following)
    return not (len(line.cells) == width - 1 > 1 and all(map(is_text, line.cells)) and is_last)


def _is_header(cells: list[str], rows: list[list[str]]) -> bool:
    if any(map(is_number, cells)):
        return False
    numeric = [at for at in range(len(rows[0])) if is_number(rows[0][at])]
    shift = len(rows[0]) - len(cells)
    if numeric:
        return any(at >= shift and is_text(cells[at - shift]) for at in numeric)
    return _name_keys(cells) and not any(set(cells[:2]) & set(row) for row in rows)


def _name_keys(names: list[str]) -> bool:
    one, other = [*filter(None, names), "", ""][:2]
    return (
        any(
            headings.are_ends(*own) or headings.are_positions(*own)
            for own in combinations(names, 2)
        )
        or all(headings.is_heading(name) for name in (one, other))
        or headings.is_key(headings.shared_stem(one, other) or "")
    )

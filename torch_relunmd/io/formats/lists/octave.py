"""Octave's text files: variables, each under remarks that give its name, type and sizes."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ..request import Found, Refusal, Request
from ..tables.numbers import is_whole
from ..text import after_lines
from .columns import Kind, Listing, check_count, read_columns
from .market import sized_entries

VARIABLE = re.compile(
    rb"\n[#%] name: ([^\n]*)\n[#%] type: (?:global )?([^\n]*)((?:\n[#%] (?!name:)\w+: [^\n]*)*+)"
)
_TYPES = re.compile(r"(?:sparse )?(?:bool |float |u?int\d+ )?(?:diagonal )?matrix")


class _Variable(NamedTuple):
    kind: str
    shape: tuple[int, ...]
    nonzeros: int | None
    by_columns: bool
    start: int
    stop: int


def read_octave(request: Request, text: bytes) -> Found:
    variables = _variables(text)
    name = request.choose({name: own.shape for name, own in variables.items()})
    kind, shape, nonzeros, by_columns, start, stop = variables[name]
    if not _TYPES.fullmatch(kind) or len(shape) != 2:
        raise Refusal(f"its {name} is of the type {kind!r} and shape {shape}, not a real matrix.")
    m, n = shape
    if nonzeros is not None:
        return Found(sized_entries(request, text[:stop], start, (m, n), nonzeros, "real"))
    request.check_size(shape, 8 * m * n)
    width = 1 if by_columns or "diagonal" in kind else n
    check_count(len(text[start:stop].split()), min(m, n) if "diagonal" in kind else m * n)
    kinds: dict[int, Kind] = dict.fromkeys(range(width), "real")
    columns = read_columns(request, Listing(text[:stop], start, width), kinds)
    values = np.stack([own.numbers for own in columns], 1)
    if "diagonal" in kind:
        np.fill_diagonal(matrix := np.zeros(shape), values)
        return Found(matrix)
    return Found(values.reshape(shape, order="F" if by_columns else "C"))


def _variables(text: bytes) -> dict[str, _Variable]:
    """The matrices, those within structs and cells too; a name that recurs gets a number."""
    variables = {}
    for number, match in enumerate(VARIABLE.finditer(b"\n" + text), 1):
        name, kind, remarks = (own.decode().strip() for own in match.groups())
        if not kind.endswith("matrix"):
            continue
        fields, start = dict(re.findall(r"(\w+): (\S*)", remarks)), match.end()
        sides = [fields.get(own, fields.get("size", "")) for own in ("rows", "columns")]
        if "ndims" in fields:  # the sizes have a line of their own
            start = after_lines(text, start, 1)
            sides = text[match.end() : start].decode().split()
        counts = [fields.get("nnz", "")] if kind.startswith("sparse") else []
        if not all(map(is_whole, sides + counts)):
            raise Refusal(f"it is damaged: the remarks above {name} do not give its sizes.")
        shape, nonzeros = tuple(map(int, sides)), int(counts[0]) if counts else None
        ends = (text.find(mark, start - 1) + 1 for mark in (b"\n#", b"\n%"))
        stop = min(filter(None, ends), default=len(text))
        if 0 not in shape:
            unique = f"{name}({number})" if name in variables else name
            variables[unique] = _Variable(kind, shape, nonzeros, "ndims" in fields, start, stop)
    return variables

"""Octave's text files: variables, each under remarks that give its name, type and sizes."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ..request import Found, Refusal, Request
from .columns import check_count
from .market import sized_entries

VARIABLE = re.compile(
    rb"\n[#%] name: ([^\n]*)\n[#%] type: (?:global )?([^\n]*)\n((?:[#%] (?!name:)\w+: [^\n]*\n)*+)"
)
_TYPES = re.compile(r"(?:sparse )?(?:bool |float |u?int\d+ )?(?:diagonal )?matrix")


class _Variable(NamedTuple):
    kind: str
    shape: tuple[int, ...]
    fields: dict[str, str]
    start: int
    stop: int


def read_octave(request: Request, text: bytes) -> Found:
    text = b"\n" + text
    variables = _variables(text)
    name = request.choose({name: own.shape for name, own in variables.items()})
    kind, shape, fields, start, stop = variables[name]
    if not _TYPES.fullmatch(kind) or len(shape) != 2:
        raise Refusal(f"its {name} is of the type {kind!r} and shape {shape}, not a real matrix.")
    m, n = shape
    if kind.startswith("sparse"):
        own = text[1:stop] + b"\n"
        return Found(sized_entries(request, own, start - 1, (m, n), int(fields["nnz"]), "real"))
    request.check_size(shape, 8 * m * n)
    cells = text[start:stop].split()
    if b"NA" in cells and request.missing is None:
        raise Refusal(f"its {name} holds NA; give its value with missing (0, or nan).")
    values = np.array([request.missing if cell == b"NA" else float(cell) for cell in cells])
    if "diagonal" in kind:
        check_count(len(values), min(m, n))
        np.fill_diagonal(matrix := np.zeros(shape), values)
        return Found(matrix)
    check_count(len(values), m * n)
    return Found(values.reshape(shape, order="F" if "ndims" in fields else "C"))


def _variables(text: bytes) -> dict[str, _Variable]:
    """The matrices, those within structs and cells too; a name that recurs gets a number."""
    variables = {}
    for number, match in enumerate(VARIABLE.finditer(text), 1):
        name, kind, remarks = (own.decode().strip() for own in match.groups())
        if not kind.endswith("matrix"):
            continue
        fields, start = dict(re.findall(r"(\w+): (.*)", remarks)), match.end()
        if "ndims" in fields:  # the sizes have a line of their own
            start = text.index(b"\n", start) + 1
            shape = tuple(map(int, text[match.end() : start].split()))
        else:
            shape = (
                int(fields.get("rows", fields.get("size", 0))),
                int(fields.get("columns", fields.get("size", 0))),
            )
        ends = (text.find(mark, start - 1) for mark in (b"\n# name: ", b"\n% name: "))
        stop = min((end + 1 for end in ends if end >= 0), default=len(text))
        unique = f"{name}({number})" if name in variables else name
        variables[unique] = _Variable(kind, shape, fields, start, stop)
    return variables

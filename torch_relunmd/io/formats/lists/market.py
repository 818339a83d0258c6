"""Matrix Market files, and the UCI bags of words, which differ only in their first lines."""

from __future__ import annotations

import re
from itertools import islice

import numpy as np
from torch import Tensor

from ..entries import Array, check_entries, mirrored, sparse_tensor
from ..request import Found, Refusal, Request
from ..tables.numbers import is_whole
from ..text import after_lines, after_remarks, file_beside, labels_in, lines_from, plain_name
from .columns import Kind, Listing, check_count, read_columns

BANNER = re.compile(rb"\s*%%?[ \t]*matrixmarket\b([^\n]*)", re.IGNORECASE)
_KINDS: dict[str, Kind | None] = {
    "real": "real",
    "double": "real",
    "integer": "whole",
    "unsigned-integer": "whole",
    "pattern": None,
}
_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_market(request: Request, text: bytes) -> Found:
    request.refuse_key()
    top = after_remarks(text)
    start = after_lines(text, top, 1)
    sizes = text[top:start].decode().split()
    sparse, kind, symmetry = _form(text, after_remarks(text, start), len(sizes))
    if len(sizes) != 2 + sparse or not all(map(is_whole, sizes)):
        raise Refusal(f"it should give {2 + sparse} sizes, but has {' '.join(sizes)[:60]!r}.")
    m, n, *count = map(int, sizes)
    if _SIGNS[symmetry] and m != n:
        raise Refusal(f"it is {symmetry}, but declares {m}×{n}.")
    if sparse:
        return Found(sized_entries(request, text, start, (m, n), count[0], kind, _SIGNS[symmetry]))
    return Found(_array(request, Listing(text, start, 1, comment="%"), m, n, kind, symmetry))


def read_uci(request: Request, text: bytes) -> Found:
    """Documents × words. The words of docword.NAME.txt are in vocab.NAME.txt."""
    request.refuse_key()
    top = after_remarks(text)
    sizes = [line.strip() for line in islice(lines_from(text, top), 3)]
    if len(sizes) != 3 or not all(map(is_whole, sizes)):
        raise Refusal("its first 3 lines must count its documents, its words and its entries.")
    m, n, count = map(int, sizes)
    matrix = sized_entries(request, text, after_lines(text, top, 3), (m, n), count, "real")
    name = plain_name(request.path)
    words = file_beside(request, name.replace("docword", "vocab")) if "docword" in name else None
    return Found(matrix, None, labels_in(request, words, n))


def sized_entries(
    request: Request,
    text: bytes,
    start: int,
    shape: tuple[int, int],
    count: int,
    kind: Kind | None,
    mirror_sign: int = 0,
) -> Tensor:
    """So many lines of a row, a column and, unless ``kind`` is None, a value."""
    check_entries(request, shape, count)
    kinds: dict[int, Kind] = {0: "whole", 1: "whole"}
    if kind is not None:
        kinds[2] = kind
    columns = read_columns(request, Listing(text, start, len(kinds), comment="%"), kinds)
    i, j, *rest = (own.numbers for own in columns)
    values = rest[0] if rest else None
    check_count(len(i), count)
    if mirror_sign:
        values = np.ones(count) if values is None and mirror_sign < 0 else values
        i, j, values = mirrored(i, j, values, mirror_sign)
    first = 1 if request.first_id is None else request.first_id
    if request.first_id is None and not (i.all() and j.all()):
        raise Refusal(
            "it has an id of 0, but its format counts from 1; if it does not, pass first_id=0."
        )
    return sparse_tensor(request, shape, i, j, values, first_id=first)


def _form(text: bytes, start: int, size_count: int) -> tuple[bool, Kind | None, str]:
    """Whether it is sparse, its kind of value and its symmetry."""
    banner = BANNER.match(text)
    if banner is None:
        is_pattern = len(next(lines_from(text, start), "").split()) == 2
        return size_count != 2, None if is_pattern else "real", "general"
    words = banner[1].decode().lower().split()
    if (
        len(words) != 4
        or words[0] != "matrix"
        or words[1] not in ("coordinate", "array")
        or words[3] not in _SIGNS
    ):
        raise Refusal(
            "its first line must be like '%%MatrixMarket matrix coordinate real general'."
        )
    if words[2] not in _KINDS:
        raise Refusal(f"its entries are {words[2]}, but only real, integer and pattern are read.")
    return words[1] == "coordinate", _KINDS[words[2]], words[3]


def _array(
    request: Request, listing: Listing, m: int, n: int, kind: Kind | None, symmetry: str
) -> Array:
    """Column after column; of a symmetric matrix, only the lower triangle."""
    request.check_size((m, n), 8 * m * n)
    values, sign = read_columns(request, listing, {0: kind or "real"})[0].numbers, _SIGNS[symmetry]
    check_count(len(values), n * (n + sign) // 2 if sign else m * n)
    if not sign:
        return values.reshape(n, m).T
    matrix, (columns, rows) = np.zeros((n, n), values.dtype), np.triu_indices(n, int(sign < 0))
    matrix[columns, rows], matrix[rows, columns] = sign * values, values
    return matrix

"""Lists with a line for each row: svmlight (LIBSVM) and CLUTO."""

from __future__ import annotations

import io
import re

import numpy as np

from ....extras import optional_module
from ..entries import Array, check_entries, sparse_tensor
from ..request import LONGEST_SIDE, Found, Refusal, Request
from ..tables.numbers import is_whole
from ..text import after_lines, after_remarks, file_beside, labels_in, lines_from, plain_name
from .columns import check_count

_TARGET = re.compile(rb"^[ \t]*+[^\s:#]++(?!:)", re.MULTILINE)


def read_svmlight(request: Request, text: bytes) -> Found:
    request.refuse_key()
    load = optional_module("sklearn.datasets", "scikit-learn", "files").load_svmlight_file
    remarks = text[: after_remarks(text)]
    try:
        # The targets are no part of the matrix, so any word will do.
        matrix = load(io.BytesIO(_TARGET.sub(b"0", text)), zero_based=True, multilabel=True)[0]
    except OverflowError:
        raise Refusal(f"it has a huge index, but no side may exceed {LONGEST_SIDE:,}.") from None
    except ValueError as cause:
        raise Refusal(
            "each line must be a target and then index:value pairs in rising order "
            f"({str(cause)[:200]})."
        ) from None
    first = request.first_id
    if first is None:
        first = int(matrix.indices.all() and b"indices are zero-based" not in remarks)
    request.notes.append(f"indices count from {first}, and the targets were left out")
    shape = matrix.shape[0], max(matrix.shape[1] - first, 1)
    rows = np.repeat(np.arange(shape[0]) + first, np.diff(matrix.indptr))
    return Found(sparse_tensor(request, shape, rows, matrix.indices, matrix.data, first_id=first))


def read_cluto(request: Request, text: bytes) -> Found:
    """Sparse or dense; a graph gives its one side only once."""
    request.refuse_key()
    name, top = plain_name(request.path), after_remarks(text)
    sizes = next(lines_from(text, top), "").split()
    if name.lower().endswith(".graph") or len(sizes) == 1:
        sizes = sizes[:1] + sizes
    if len(sizes) not in (2, 3) or not all(map(is_whole, sizes)):
        raise Refusal("its first line must count its rows, its columns and perhaps its entries.")
    m, n, *count = map(int, sizes)
    if count:
        check_entries(request, (m, n), count[0])
    else:
        request.check_size((m, n), 8 * m * n)
    lengths, numbers = _rows(text, after_lines(text, top, 1), m, None if count else n)
    if count:
        check_count(len(numbers) // 2, count[0])
        columns, values = numbers[::2], numbers[1::2]
        if not (np.isfinite(columns) & (columns == np.rint(columns))).all():
            raise Refusal("each line must hold pairs of a column's number and a value.")
        rows = np.repeat(np.arange(1, len(lengths) + 1), lengths // 2)
        matrix = sparse_tensor(request, (m, n), rows, columns, values, first_id=1)
    else:
        check_count(len(numbers), m * n)
    stem = name.rpartition(".")[0]
    row_labels, column_labels = (
        labels_in(request, file_beside(request, f"{name}.{end}", f"{stem}.{end}"), side)
        for end, side in (("rlabel", m), ("clabel", n))
    )
    return Found(matrix if count else numbers.reshape(m, n), row_labels, column_labels)


def _rows(text: bytes, start: int, m: int, width: int | None) -> tuple[Array, Array]:
    """How many numbers each line has, and them all. A blank line is a sparse row of zeros."""
    lengths: list[int] = []
    parts = [np.zeros(0)]
    for number, line in enumerate(lines_from(text, start), text.count(b"\n", 0, start) + 1):
        cells = line.split()
        if len(cells) not in (0, width) if width else len(cells) % 2:
            expected = width or "pairs of a column and a value"
            raise Refusal(f"line {number} has {len(cells)} numbers, not {expected}; mend it.")
        if cells and not width and len(lengths) >= m:
            raise Refusal(
                f"it declares {m:,} rows, but line {number} is past them; a blank line is a row."
            )
        try:
            parts += [np.array(cells, np.float64)] if cells else []
        except ValueError as cause:
            raise Refusal(f"line {number} must hold only numbers ({str(cause)[:100]}).") from None
        lengths.append(len(cells))
    return np.array(lengths, np.int64), np.concatenate(parts)

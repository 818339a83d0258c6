"""CSV, TSV and the like, and GCT, which is a table with its sizes above it."""

from __future__ import annotations

import re

import numpy as np

from ..entries import Array
from ..request import Found, Refusal, Request
from ..text import lines_from
from .cells import Line, declared_delimiter, likeliest_delimiter, split
from .layout import Body, find_body
from .numbers import cell_values, is_whole
from .totals import without_totals

_PLAIN = re.compile(r"[0-9eE+.\-]*")


def read_table(request: Request, text: bytes) -> Found:
    request.refuse_key()
    declared = declared_delimiter(text)
    delimiter = request.delimiter or declared or likeliest_delimiter(text)
    lines = list(split(lines_from(text), delimiter))[declared is not None :]
    body = find_body(request, lines, delimiter)
    found = Found(_numbers(request, body, delimiter), body.row_labels, body.column_labels)
    return without_totals(request, found, body)


def read_gct(request: Request, text: bytes) -> Found:
    """Version 1.2 has one column of descriptions; 1.3 counts its columns and rows of them."""
    request.refuse_key()
    second = text.split(b"\n", 2)[1].decode()
    delimiter = request.delimiter or next((mark for mark in ",;" if mark in second), "\t")
    lines = [line for line in split(lines_from(text), delimiter) if any(line.cells)]
    sizes = " ".join(lines[1].cells).split() if len(lines) > 2 else []
    if len(sizes) not in (2, 4) or not all(map(is_whole, sizes)):
        raise Refusal("a GCT file needs its version, its sizes and a header on the first 3 lines.")
    m, n, described_columns, described_rows = [*map(int, sizes), 1, 0][:4]
    request.check_size((m, n), 8 * m * n)
    header, rows = lines[2], lines[3 + described_rows :]
    columns = range(1 + described_columns, 1 + described_columns + n)
    if len(rows) != m:
        raise Refusal(f"it declares {m:,} rows, but has {len(rows):,}; it may be truncated.")
    for line in header, *rows:
        if len(line.cells) < columns.stop or any(line.cells[columns.stop :]):
            raise Refusal(
                f"line {line.number} has {len(line.cells)} cells, where its sizes call for "
                f"{columns.stop}; mend it."
            )
    labels = [line.cells[0] for line in rows], header.cells[columns.start : columns.stop]
    matrix = _numbers(request, Body(rows, columns, *labels), delimiter)
    return Found(matrix.reshape(m, n), *labels)


def _numbers(request: Request, body: Body, delimiter: str) -> Array:
    request.check_size(shape := (len(body.lines), len(body.columns)), 8 * shape[0] * shape[1])
    cells = [_padded(line, body.columns) for line in body.lines]
    unsure = request.decimal == "," or (delimiter == ";" and request.decimal is None)
    if not unsure and all(all(row) and _PLAIN.fullmatch("".join(row)) for row in cells):
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass  # the careful way names the cell

    def first_of(wrong: set[str]) -> tuple[str, str]:
        return next(
            (f"line {line.number}, column {column + 1}", line.cell(column))
            for line in body.lines
            for column in body.columns
            if line.cell(column) in wrong
        )

    values = cell_values(request, {cell for row in cells for cell in row}, delimiter, first_of)
    return np.array([[values[cell] for cell in row] for row in cells], dtype=np.float64)


def _padded(line: Line, columns: range) -> list[str]:
    cells = line.cells[columns.start : columns.stop]
    return cells + [""] * (len(columns) - len(cells))

"""One sheet of an Excel workbook as tab-separated text, so that it is read like any other."""

from __future__ import annotations

import csv
import datetime
import io
import warnings
import zipfile
from contextlib import closing
from typing import Any

from ....extras import optional_module
from ..request import Refusal, Request


def sheet_text(request: Request) -> bytes:
    with zipfile.ZipFile(request.path) as archive:
        request.check_length(sum(member.file_size for member in archive.infolist()))
    name, rows = _sheet(request, request.key, formulas=False)
    # A workbook that a program wrote has formulas without results, which look like empty cells.
    if any(None in row for row in rows):
        for number, (row, typed) in enumerate(
            zip(rows, _sheet(request, name, True)[1], strict=True), 1
        ):
            for column, (value, formula) in enumerate(zip(row, typed, strict=True), 1):
                if value is None and formula is not None:
                    raise Refusal(
                        f"row {number}, column {column} is a formula without a stored result; open "
                        "the workbook in a spreadsheet program, and save it."
                    )
    request.notes.append(f"it is the sheet {name!r} of a workbook")
    # Cells that are only formatted may reach far past the values.
    rows = [
        row[: max((at for at, own in enumerate(row, 1) if own is not None), default=0)]
        for row in rows
    ]
    while rows and not rows[-1]:
        rows.pop()
    width = max(map(len, rows), default=0)
    request.check_size((len(rows), width), 8 * width * len(rows))
    writer, started = csv.writer(text := io.StringIO(), "excel-tab", lineterminator="\n"), False
    for row in rows:
        cells = [_shown(value, request.decimal or ".") for value in row]
        started = started or any(cells)
        writer.writerow(cells + [""] * (width - len(cells)) if started else [])
        request.check_length(text.tell())  # many cells may share one long text
    return text.getvalue().encode()


def _sheet(request: Request, name: str | None, formulas: bool) -> tuple[str, list[tuple[Any, ...]]]:
    openpyxl = optional_module("openpyxl", "openpyxl", "files")
    # It warns of styles and extensions that it cannot keep, and goes by a path's ending.
    with warnings.catch_warnings(action="ignore"), request.path.open("rb") as file:
        book = openpyxl.load_workbook(
            file, read_only=True, data_only=not formulas, keep_links=False
        )
        with closing(book):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # the stored ones are often wrong
            filled = [own.title for own in book.worksheets if _holds(own, object)]
            numeric = [own.title for own in book.worksheets if _holds(own, int | float)] or filled
            if not filled:
                raise Refusal("it is a workbook without any values.")
            if name not in filled and (name is not None or len(numeric) > 1):
                raise Refusal(f"pass one of its sheets as key: {', '.join(filled)[:600]}.")
            name, rows, count = name or numeric[0], [], 0
            for row in book[name].iter_rows(values_only=True):
                rows.append(tuple(row))
                count += len(row) + 1
                request.check_length(8 * count)
            return name, rows


def _holds(sheet: Any, kind: Any) -> bool:
    rows = sheet.iter_rows(values_only=True)
    return any(value is not None and isinstance(value, kind) for row in rows for value in row)


def _shown(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else " ".join(str(value).splitlines())

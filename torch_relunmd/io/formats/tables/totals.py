"""A last row or column that sums up the others. Its name alone proves nothing."""

from __future__ import annotations

import re

import numpy as np

from ..entries import Array
from ..request import Found, Refusal, Request
from .layout import Body

_SUMMARY = re.compile(r"\b(?:totals?|sum|all|overall|mean|average|avg)\b", re.IGNORECASE)
_DECIMALS = re.compile(r"[.,](\d+)")
_MATCHING_SHARE, _MOST_ROUNDING = 0.75, 0.05


def without_totals(request: Request, found: Found, body: Body) -> Found:
    matrix, rows, columns = found
    if request.totals is False:
        return found
    last_row = [body.lines[-1].cell(column) for column in body.columns]
    if rows and _is_summary(request, "row", rows[-1], matrix, last_row):
        matrix, rows = matrix[:-1], rows[:-1]
    last_column = [line.cell(body.columns[-1]) for line in body.lines[: len(matrix)]]
    if columns and _is_summary(request, "column", columns[-1], matrix.T, last_column):
        matrix, columns = matrix[:, :-1], columns[:-1]
    return Found(matrix, rows, columns)


def _is_summary(request: Request, side: str, name: str, matrix: Array, shown: list[str]) -> bool:
    if len(matrix) < 2 or not _SUMMARY.search(name.replace("_", " ")):
        return False
    if request.totals:
        request.notes.append(f"the last {side}, {name!r}, was left out as a summary")
        return True
    if len(matrix) > 2 and _sums_up(matrix, shown, is_title=not name.islower()):
        raise Refusal(
            f"its last {side}, {name!r}, may be a summary of the others or data; set totals to "
            "true to leave it out, or to false to keep it."
        )
    return False


def _sums_up(matrix: Array, shown: list[str], is_title: bool) -> bool:
    """Whether the last row is mostly the sum or the mean of the rest, to the digits shown."""
    last, rest = matrix[-1], matrix[:-1]
    digits = np.array([len(own[1]) if (own := _DECIMALS.search(cell)) else 0 for cell in shown])
    rounding = np.minimum(0.5 * 0.1**digits, _MOST_ROUNDING * abs(last))
    with np.errstate(all="ignore"):
        sums = np.nansum(rest, 0)
        means = sums / np.count_nonzero(~np.isnan(rest), 0)
        telling = np.isfinite(last) & ((last != 0) | (sums != 0))
        # Each term of a sum may have been rounded too.
        slack = rounding * np.where(digits > 0, len(matrix) ** 0.5, 1)
        is_sum = abs(last - sums) <= slack + 1e-9 * abs(last)
        is_mean = abs(last - means) <= rounding + 1e-9 * abs(last)
        outgrows = (last > rest).all(0)  # as a sum does that has gone stale
    return bool(telling.any()) and (
        max(is_sum[telling].mean(), is_mean[telling].mean()) >= _MATCHING_SHARE
        or bool(is_title and telling.sum() > 1 and outgrows[telling].all())
    )

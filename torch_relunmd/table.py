"""Plain-text tables that are Markdown too."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import zip_longest


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Numbers go to the right, with three significant digits; short rows are left blank."""
    columns = []
    for title, *values in zip_longest(header, *rows, fillvalue=""):
        cells = [str(title), *map(_cell, values)]
        width = max(3, *map(len, cells))
        numeric = any(isinstance(value, int | float) for value in values)
        title, *cells = (cell.rjust(width) if numeric else cell.ljust(width) for cell in cells)
        columns.append([title, "-" * (width - 1) + (":" if numeric else "-"), *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*columns, strict=True))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 999.5 <= abs(value) < 1e12 else f"{value:#.3g}".rstrip(".")
    return f"{value:,}" if isinstance(value, int) else str(value)

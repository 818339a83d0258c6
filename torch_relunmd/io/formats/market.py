"""Matrix Market files."""

from __future__ import annotations

import io
import re
from typing import Any

from .request import Refusal, Request

_WHOLE = r"[+-]?\d++"
_REAL = r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?|nan|inf(?:inity)?)"
_VALUES = {"real": [_REAL], "double": [_REAL], "integer": [_WHOLE], "pattern": []}
_REMARKS = re.compile(r"^[ \t]*+(?:%.*+)?\n", re.MULTILINE)


def is_market(text: str) -> bool:
    return text[:200].lstrip().lower().startswith("%%matrixmarket")


def read_market(request: Request, text: str) -> Any:
    import scipy.io

    request.refuse_key()
    banner, _, rest = text.lstrip().partition("\n")
    words = banner.lower().split()
    if not is_market(text) or len(words) != 5 or words[1] != "matrix":
        raise Refusal(
            "its first line must be like '%%MatrixMarket matrix coordinate real general'."
        )
    sparse, field = words[2] == "coordinate", words[3]
    if field not in _VALUES:
        raise Refusal(f"its entries are {field}, but only real, integer and pattern are read.")
    size_line, _, body = _REMARKS.sub("", rest + "\n").partition("\n")
    sizes = size_line.split()
    if len(sizes) != 2 + sparse or not all(size.isdecimal() for size in sizes):
        raise Refusal(f"it should give {2 + sparse} sizes, but has {size_line[:60]!r}.")
    m, n, *declared = map(int, sizes)
    request.check_size((m, n), 24 * declared[0] if sparse else 8 * m * n)
    if words[4] != "general" and m != n:
        raise Refusal(f"it is {words[4]}, but declares {m}×{n}.")
    triangle = n * (n + (-1 if words[4] == "skew-symmetric" else 1)) // 2
    count = declared[0] if sparse else m * n if words[4] == "general" else triangle
    _check_entries(body, [_WHOLE] * 2 * sparse + _VALUES[field], count)
    # SciPy refuses a plus sign before a number, though the format allows it.
    clean = f"%%MatrixMarket {' '.join(words[1:])}\n{' '.join(sizes)}\n{body.replace('+', '')}"
    return scipy.io.mmread(io.BytesIO(clean.encode()))


def _check_entries(body: str, fields: list[str], count: int) -> None:
    """SciPy reads "1,5" as 1, and ignores whatever else follows on a line."""
    entry = r"[ \t]*+" + r"[ \t]++".join(fields) + r"[ \t]*+\n"
    good = re.match(f"(?:{entry})*+", body, re.IGNORECASE | re.ASCII)
    assert good is not None
    if good.end() < len(body):
        line = body[good.end() : good.end() + 60].partition("\n")[0]
        number = body.count("\n", 0, good.end()) + 1
        raise Refusal(f"its entry {number} is {line!r}, not the {len(fields)} numbers expected.")
    if (found := body.count("\n")) != count:
        raise Refusal(f"it declares {count:,} entries, but has {found:,}; it may be truncated.")

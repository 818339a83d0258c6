"""What a reader is asked for, what it returns, and the checks that all readers share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ... import checks

LONGEST_SIDE = 10**8
DEFAULT_MAX_BYTES = 8 << 30
_CHOICES = {
    "decimal": (".", ","),
    "first_id": (0, 1),
    "repeats": ("sum", "last"),
    **dict.fromkeys(("header", "row_labels", "empty_rows", "totals"), (True, False)),
}


class Refusal(ValueError):
    """A message that is ready for the user, but for the file's name."""


class Found(NamedTuple):
    matrix: Any  # a tensor, a NumPy array or a SciPy sparse matrix
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None


@dataclass(frozen=True)
class Request:
    """A file and the options of ``read_matrix``. Readers add to ``notes`` what they decided."""

    path: Path
    key: str | None = None
    max_bytes: int = DEFAULT_MAX_BYTES
    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    missing: float | None = None
    empty_rows: bool | None = None
    totals: bool | None = None
    columns: Sequence[str | int] | None = None
    first_id: int | None = None
    repeats: str | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        checks.whole_number(self.max_bytes, "max_bytes", 1)
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, but is {self.delimiter!r}.")
        for name, (one, other) in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, one, other):
                raise ValueError(f"{name} must be {one!r} or {other!r}, but is {value!r}.")
        if self.columns is not None and (
            isinstance(self.columns, str) or len(self.columns) not in (2, 3)
        ):
            raise ValueError(
                "columns must name two or three columns (those of the rows, the columns and "
                f"perhaps the values), but is {self.columns!r}."
            )

    def check_size(self, shape: Sequence[int], nbytes: float) -> None:
        """Call with what a header declares, before reading on."""
        sides = "×".join(map(str, shape))
        if not all(0 <= side <= LONGEST_SIDE for side in shape):
            raise Refusal(f"it declares a {sides} matrix, but no side may exceed {LONGEST_SIDE:,}.")
        if nbytes > self.max_bytes:
            raise Refusal(
                f"it declares {nbytes:,.0f} bytes ({sides}), above the limit of "
                f"{self.max_bytes:,}; if that is right, raise max_bytes."
            )

    def check_length(self, nbytes: int) -> None:
        """Call with what has been unpacked so far."""
        if nbytes > self.max_bytes:
            raise Refusal(f"it is longer than {self.max_bytes:,} bytes; raise max_bytes.")

    def choose(self, shapes: Mapping[str, Sequence[int]]) -> str:
        """The key asked for; or else the one matrix among these arrays, vectors coming last."""
        listed = ", ".join(f"{name} ({'×'.join(map(str, s))})" for name, s in shapes.items())
        listed = listed[:600] or "no numbers"
        if self.key is not None:
            if self.key not in shapes:
                raise Refusal(f"it has no {self.key!r}; it holds {listed}.")
            return self.key
        if "Problem.A" in shapes:  # SuiteSparse's; the rest describes it
            return "Problem.A"
        flat = [name for name, shape in shapes.items() if len(shape) == 2]
        found = (
            [name for name in flat if min(shapes[name]) > 1]
            or [name for name in flat if math.prod(shapes[name]) > 1]
            or flat
        )
        if not found:
            raise Refusal(f"it holds no matrix, only {listed}.")
        if len(found) > 1:
            raise Refusal(f"it holds several matrices; pass one as key: {listed}.")
        if len(shapes) > 1:
            self.notes.append(f"the matrix {found[0]!r} was taken")
        return found[0]

    def refuse_key(self) -> None:
        if self.key is not None:
            raise Refusal("it holds one matrix, which has no name; leave key out.")

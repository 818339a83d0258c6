"""The one stored form: factors through a link, plus a remainder. Any part may be missing."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...kernels import Link
from ...linalg import without_autocast
from ...native.storage import ENTRIES_PER_MARK
from .bits import is_traced, kernel_for
from .indices import Support
from .threshold import leaky
from .values import ALL, Coded, Numbers, Rows, as_floats, numbered

# The order is part of the saved format. The first and the last have no factors.
FORMS = ("sparse", "low rank", "relu", "signed", "softmax", "rounded")
WITH_OFFSET = ("relu", "signed", "softmax")
NUMBERS, SCALARS = ("W", "H", "grid", "values"), ("offset", "ceiling")

_FEW_ROWS = 8  # of so many, one; more are quicker to decode along with the others
_ACTIVATIONS = {"relu": Link(), "signed": Link(signed=True)}


class Entries(NamedTuple):
    """The sparse remainder within some rows."""

    indices: Tensor  # into those rows, flattened
    values: Tensor
    counts: Tensor | bool = True  # false for an entry that only fills a gap, and is zero


class Parts(NamedTuple):
    """2^exponent · (link(WH, offset) + ``grid`` + ``values`` on their ``support``).

    The softmax link leaves the support out, and shares among a row's other entries what the
    ``values`` leave of its total, ``offset``. So the factors need not explain a row's peaks.
    """

    shape: tuple[int, int]
    form: str
    W: Numbers | None = None  # (m, r) as floats, but (r, m) if coded: a term has one width
    H: Numbers | None = None
    offset: Tensor | None = None
    grid: Coded | None = None  # a remainder at every entry
    values: Numbers | None = None  # (k,) as floats; if coded, in one row or in several
    support: Support | None = None
    causal: bool = False  # whether the factors count only on and below the diagonal
    exponent: int = 0
    unused: int = 0  # the entries at the end of the last row of ``values`` that stand for nothing
    ceiling: Tensor | None = None  # of the ReLU link
    leak: float = 0.0  # the share of its gradient that an entry keeps inside a soft threshold

    @property
    def rank(self) -> int:
        return 0 if self.H is None else self.H.shape[0]

    @property
    def entries(self) -> int:
        return 0 if self.values is None else math.prod(self.values.shape) - self.unused

    @property
    def nbytes(self) -> int:
        held = *(getattr(self, name) for name in (*NUMBERS, *SCALARS)), *(self.support or ())
        return sum(part.nbytes for part in held if part is not None)

    def indices(self) -> Tensor:
        assert self.support is not None
        return self.support.indices(self.entries, self.shape[0] * self.shape[1])

    def factors(self, dtype: torch.dtype, rows: Rows = ALL) -> tuple[Tensor, Tensor]:
        """Those rows of W, and H."""
        assert self.W is not None
        assert self.H is not None
        if not isinstance(self.W, Coded):
            W = self.W[rows].to(dtype)
        elif isinstance(rows, slice) or len(rows) < self.shape[0] // _FEW_ROWS:
            W = self.W.decoded(dtype, columns=rows if isinstance(rows, slice) else rows[None]).T
        else:
            W = self.W.decoded(dtype).T[rows]
        return W, as_floats(self.H, dtype)

    def listed(self, dtype: torch.dtype, span: slice = ALL) -> Tensor:
        """A run of the sparse remainder's values."""
        assert self.values is not None
        if not isinstance(self.values, Coded):
            return self.values[span].to(dtype)
        if self.values.shape[0] == 1:
            return self.values.decoded(dtype, columns=span)[0]
        start, stop = span.start or 0, self.entries if span.stop is None else span.stop
        length = self.values.shape[1]
        rows = self.values.decoded(dtype, slice(start // length, -(-stop // length)))
        return rows.flatten()[start % length :][: stop - start]

    def dense(self, like: Tensor) -> Tensor:
        """The whole matrix, in the dtype and on the device of ``like``."""
        entries = Entries(self.indices(), self.listed(like.dtype)) if self.entries else None
        return self.block(ALL, entries, like)

    def rows(self, index: Tensor, like: Tensor) -> Tensor:
        """The rows at a flat ``index``."""
        return self.block(
            index, self._entries_in(index, like.dtype) if self.entries else None, like
        )

    def tiles(self, height: int, like: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """The matrix, ``height`` rows at a time."""
        (m, n), done = self.shape, 0
        below = None if self.support is None else self.support.reader(self.entries, m * n)
        parts = self.with_float_factors(like.dtype) if self.rank else self
        for top in range(0, m, height):
            rows, entries = slice(top, min(top + height, m)), None
            if below is not None:
                indices = below(rows.stop * n)
                values = self.listed(like.dtype, slice(done, done + len(indices)))
                entries, done = Entries(indices - top * n, values), done + len(indices)
            yield rows, parts.block(rows, entries, like)

    def block(self, rows: Rows, entries: Entries | None, like: Tensor) -> Tensor:
        """Those rows, given their share of the sparse remainder."""
        m, n = self.shape
        numbers = numbered(rows, m, like.device)
        terms = [] if self.grid is None else [self.grid.decoded(like.dtype, rows)]
        if self.rank:
            W, H = self.factors(like.dtype, rows)
            with without_autocast(like.device):  # an entry can be a small difference of large terms
                product = W @ H
            live = torch.arange(n, device=like.device) <= numbers[:, None] if self.causal else None
            terms.append(self._linked(product, live, entries))
        block = sum(terms[1:], terms[0]) if terms else like.new_zeros(len(numbers), n)
        if entries is not None:
            block = _added(block, entries)
        return block * 2.0**self.exponent if self.exponent else block

    def with_float_factors(self, dtype: torch.dtype) -> Parts:
        W, H = self.factors(dtype)
        return self._replace(W=W, H=H)

    def with_floats(self, change: Callable[[Tensor], Tensor]) -> Parts:
        """With each tensor that can train changed, in a fixed order."""

        def changed(part: Numbers | None) -> Any:
            if isinstance(part, Coded):
                unrounded = None if part.unrounded is None else change(part.unrounded)
                return part._replace(scale=change(part.scale), unrounded=unrounded)
            return None if part is None else change(part)

        return self._replace(
            **{name: changed(getattr(self, name)) for name in (*NUMBERS, *SCALARS)}
        )

    def floats(self) -> list[Tensor]:
        found: list[Tensor] = []

        def note(tensor: Tensor) -> Tensor:
            found.append(tensor)
            return tensor

        self.with_floats(note)
        return found

    def describe(self) -> str:
        def bits(*numbers: Numbers | None) -> str:
            widths = [part.mean_width for part in numbers if isinstance(part, Coded)]
            return f" in {sum(widths) / len(widths):.2g} bits" if widths else ""

        named = [f"{self.form} {self.rank}{bits(self.W, self.H)}"] if self.rank else []
        if self.grid is not None:
            named.append(f"grid{bits(self.grid)}")
        if self.entries or not named:
            named.append(f"sparse {self.entries}{bits(self.values)}")
        return " + ".join(named)

    def _entries_in(self, rows: Tensor, dtype: torch.dtype) -> Entries:
        """A row's entries lie side by side, so no size needs the data."""
        assert self.support is not None
        (m, n), count, gaps = self.shape, self.entries, None
        if not (is_traced() or rows.is_meta) and len(rows) * ENTRIES_PER_MARK < count:
            gaps = self.support.as_gaps(count, m * n)
        if gaps and len(rows) * ENTRIES_PER_MARK * gaps.marks(count, n).in_a_row < count:
            indices, slots = gaps.around(rows, count, n)
            inside = (slots < count) & (indices // n == rows[:, None])
            values = self._listed_at(slots * inside, dtype)
        else:
            indices, longest = self.indices(), min(n, count)
            first, stop = (torch.searchsorted(indices, row * n) for row in (rows, rows + 1))
            if kernel_for(rows) and len(rows):  # where it is free to look
                longest = int((stop - first).max())
            slots = first[:, None] + torch.arange(longest, device=rows.device)
            inside = slots < stop[:, None]
            indices, values = indices[slots * inside], self.listed(dtype)[slots * inside]
        tops = n * torch.arange(len(rows), device=rows.device)[:, None]
        return Entries(
            *(field.flatten() for field in (indices % n + tops, values * inside, inside))
        )

    def _listed_at(self, slots: Tensor, dtype: torch.dtype) -> Tensor:
        assert self.values is not None
        if not isinstance(self.values, Coded):
            return self.values[slots].to(dtype)
        flat, length = slots.flatten(), self.values.shape[1]
        return self.values.decoded(dtype, flat // length, flat[:, None] % length).view(slots.shape)

    def _linked(self, product: Tensor, live: Tensor | None, entries: Entries | None) -> Tensor:
        if self.offset is not None and self.form != "softmax":
            linked = _ACTIVATIONS[self.form](product, self.offset.to(product.dtype))
            product = leaky(linked, product, self.leak)
            if self.ceiling is not None:
                product = product.minimum(self.ceiling.to(product.dtype))
        elif self.offset is not None:
            left = self.offset.to(product.dtype)
            if entries is not None:
                marks = entries._replace(values=torch.ones_like(entries.values) * entries.counts)
                free = _added(torch.zeros_like(product), marks) == 0
                live = free if live is None else live & free
                left = (left - _added(torch.zeros_like(product), entries).sum(1, True)).clamp(min=0)
            scores = product if live is None else product.masked_fill(~live, -1e30)
            product = scores.softmax(1) * left
        return product if live is None else product * live


def _added(block: Tensor, entries: Entries) -> Tensor:
    flat = block.flatten()
    if is_traced() or flat.requires_grad or entries.values.requires_grad:
        return flat.scatter_add(0, entries.indices, entries.values).view(block.shape)
    return flat.scatter_add_(0, entries.indices, entries.values).view(block.shape)

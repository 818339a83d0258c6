"""X in dense blocks of whole rows, for solvers that need more than the residual pass."""

from __future__ import annotations

import math
from collections.abc import Iterator

from torch import Tensor

from ..target import Mask, SparseRows

# Up to this many entries, a solver may keep a few dense matrices between passes.
SMALL_MATRIX = 1 << 24

_BLOCK_ENTRIES = 1 << 18


def row_blocks(nonzeros: SparseRows, mask: Mask | None) -> Iterator[tuple[slice, Tensor]]:
    """Each block's rows and its entries, with NaN where they are unknown."""
    m, n = nonzeros.shape
    height = max(1, _BLOCK_ENTRIES // n)
    background, listed = (math.nan, 0.0) if mask and mask.lists_known else (0.0, math.nan)
    for top in range(0, m, height):
        rows = slice(top, min(top + height, m))
        block = nonzeros.values.new_full(((rows.stop - top) * n,), background)
        if mask is not None:
            block[mask.entries.row_range(rows).flat_index()] = listed
        entries = nonzeros.row_range(rows)
        block[entries.flat_index()] = entries.values
        yield rows, block.view(-1, n)

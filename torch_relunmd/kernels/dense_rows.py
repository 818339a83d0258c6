"""X in dense blocks of whole rows, for solvers that need more than the residual pass."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..target import Mask, SparseRows

UNKNOWN = -1.0
# Up to this many entries, a solver may keep a few dense matrices between passes.
SMALL_MATRIX = 1 << 24

_BLOCK_ENTRIES = 1 << 18


def row_blocks(nonzeros: SparseRows, mask: Mask | None) -> Iterator[tuple[slice, Tensor]]:
    """Each block's rows and its entries, with UNKNOWN where they are masked."""
    m, n = nonzeros.shape
    height = max(1, _BLOCK_ENTRIES // n)
    background = UNKNOWN if mask is not None and mask.lists_known else 0.0
    for top in range(0, m, height):
        rows = slice(top, min(top + height, m))
        block = nonzeros.values.new_full(((rows.stop - top) * n,), background)
        if mask is not None:
            block[mask.entries.row_range(rows).flat_index()] = UNKNOWN - background
        own = nonzeros.row_range(rows)
        block[own.flat_index()] = own.values
        yield rows, block.view(-1, n)


def projected(theta: Tensor, x: Tensor, ceiling: float = math.inf) -> Tensor:
    """Z for a dense block of Θ and the same block from ``row_blocks``."""
    Z = torch.where(x == UNKNOWN, theta, torch.where(x > 0, x, theta.clamp(max=0)))
    return Z if ceiling == math.inf else Z.where(x < ceiling, theta.clamp(min=ceiling))


def misses(theta: Tensor, x: Tensor, ceiling: float, leak: float) -> tuple[Tensor, Tensor, Tensor]:
    """For known entries: Θ - Z, the model's own miss, and E at that ``leak``."""
    latent, fitted = theta - projected(theta, x, ceiling), theta.clamp(0, ceiling)
    return latent, fitted - x, latent.where((theta > 0) & (theta < ceiling), latent * leak)

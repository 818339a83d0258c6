"""Dot products that stay accurate on long vectors. None waits for a device."""

from __future__ import annotations

import torch
from torch import Tensor

# The CPU's BLAS adds in a few running sums, which in float32 lose a quarter of 2²⁶ like terms.
_PIECE = 1 << 18


def dots(rows: Tensor, vector: Tensor) -> Tensor:
    """(k,): the product of each of ``rows`` (k, N) with ``vector``."""
    if len(vector) <= _PIECE or not rows.is_cpu:
        return rows.mv(vector)
    return torch.stack([*map(torch.mv, rows.split(_PIECE, 1), vector.split(_PIECE))]).sum(0)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return dots(a[None], b)[0]

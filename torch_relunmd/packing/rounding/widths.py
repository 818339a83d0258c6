"""Give each row the bits that lower the loss most."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...models.storage.levels import WIDEST
from .tables import Array

# The share of a Gaussian's variance that the best levels of each width miss (Max, 1960); from
# 5 bits on, about what eight even segments miss.
DISTORTION = np.array([1, 0.3634, 0.1175, 0.03454, 0.009497, *(2.9 / 4.0 ** np.arange(5, 17))])


def distortion(bits: float) -> float:
    """The same for a mean width, from rows on both sides of it."""
    return math.exp(np.interp(bits, np.arange(WIDEST + 1), np.log(DISTORTION)))


def row_losses(energy: Tensor) -> Array:
    """(rows, widths): what each row would lose at each width."""
    return np.outer(energy.cpu().numpy().astype(np.float64), DISTORTION)


def best_widths(losses: Array, columns: int, nbytes: int, table_bytes: int) -> Tensor | None:
    """Within ``nbytes`` for the codes and for a table at each width in their range."""
    sizes = (np.arange(WIDEST + 1) * columns + 7) // 8
    # Rows that are alike must not all change at one price.
    losses = losses * (1 + 1e-4 * (np.arange(len(losses)) * 0.618034 % 1))[:, None]
    # A price of bytes decides each row alone; bisect for the lowest one that the budget allows.
    high = math.log(max(float(losses[:, 0].max()), 1e-200)) + 1
    low, best = high - 70, None
    for _ in range(24):
        middle = high if best is None else (low + high) / 2
        widths = (losses + math.exp(middle) * sizes).argmin(1)
        if sizes[widths].sum() + table_bytes * (np.ptp(widths) + 1) <= nbytes:
            best, high = widths, middle
        elif best is None:
            return None
        else:
            low = middle
    return torch.from_numpy(best)


def common_width(shape: tuple[int, int], nbytes: int) -> int:
    """The most bits that every row can have; negative if the bytes are."""
    return min(nbytes // shape[0] * 8 // shape[1], WIDEST)

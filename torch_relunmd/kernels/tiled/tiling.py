"""Cut a matrix into tiles that fit the cache."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...target import SparseRows

_CPU_TILE_ENTRIES = 1 << 19
# An accelerator gains nothing from small tiles and pays for each launch.
_ACCELERATOR_TILE_ENTRIES = 1 << 25


class Tiling:
    """A grid of nearly equal tiles over an m×n matrix, in row-major order."""

    def __init__(self, shape: tuple[int, int], device: torch.device) -> None:
        entries = _CPU_TILE_ENTRIES if device.type == "cpu" else _ACCELERATOR_TILE_ENTRIES
        m, n = self.shape = shape
        self.width = _even_part(n, max(2 * math.isqrt(entries), entries // m))
        self.height = _even_part(m, max(1, entries // self.width))

    def __iter__(self) -> Iterator[tuple[slice, slice]]:
        m, n = self.shape
        for top in range(0, m, self.height):
            for left in range(0, n, self.width):
                yield slice(top, min(top + self.height, m)), slice(left, min(left + self.width, n))


class TiledEntries:
    """Entries grouped by tile, each with its index in the flattened tile."""

    def __init__(self, entries: SparseRows, tiling: Tiling) -> None:
        (m, n), height, width = tiling.shape, tiling.height, tiling.width
        device = entries.values.device
        if width == n:
            row_indices = torch.arange(m, device=device) % height * n
            self._indices = row_indices.repeat_interleave(entries.row_starts.diff())
            self._indices += entries.columns
            self._values, self._weights = entries.values, entries.weights
            self._starts = [*entries.row_starts[:-1:height].tolist(), len(entries.values)]
            return
        rows, columns = entries.rows(), entries.columns.long()
        across, down = -(-n // width), -(-m // height)
        strip = columns // width
        strip_width = (n - strip * width).clamp_(max=width)
        tile, order = (rows // height * across + strip).sort(stable=True)
        self._indices = (rows % height * strip_width + columns % width)[order]
        self._values, self._weights = entries.values_at(order)
        every_tile = torch.arange(across * down + 1, device=device)
        self._starts = torch.searchsorted(tile, every_tile).tolist()

    def __getitem__(self, tile: int) -> tuple[Tensor, Tensor, Tensor | None]:
        part = slice(self._starts[tile], self._starts[tile + 1])
        weights = None if self._weights is None else self._weights[part]
        return self._indices[part], self._values[part], weights


def _even_part(length: int, most: int) -> int:
    parts = -(-length // most)
    return -(-length // parts)

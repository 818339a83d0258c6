"""The residual pass in plain torch, for any device."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...linalg import Reading
from ..dense_rows import misses
from ..interface import Entries, Factors, Residual
from .tiling import TiledEntries, Tiling


class TiledPass:
    """Forms Θ one tile at a time, turns the tile into E in place, and multiplies."""

    _adds_offset = True

    def __init__(self, entries: Entries) -> None:
        nonzeros, mask, self._upper, self._ceiling = entries
        self._tiling = Tiling(nonzeros.shape, nonzeros.values.device)
        self._nonzeros = TiledEntries(nonzeros, self._tiling)
        self._mask_entries = None if mask is None else TiledEntries(mask.entries, self._tiling)
        self._lists_known = mask is not None and mask.lists_known

    def __call__(
        self,
        theta: Factors,
        *,
        right: Tensor | None = None,
        left: Tensor | None = None,
        total: bool = False,
        leak: float = 1.0,
        pattern: bool = False,
    ) -> Residual:
        W, H, offset = theta
        m, n = self._tiling.shape
        E_right = W.new_zeros((0,) if right is None else (m, right.shape[1]))
        left_E = W.new_zeros((0,) if left is None else (len(left), n))
        buffer = W.new_empty(self._tiling.height * self._tiling.width)
        tile_sums = []
        for number, (rows, columns) in enumerate(self._tiling):
            if self._upper and columns.stop <= rows.start:
                continue
            height, width = rows.stop - rows.start, columns.stop - columns.start
            flat = buffer[: height * width]
            tile = torch.mm(W[rows], H[:, columns], out=flat.view(height, width))
            if offset and self._adds_offset:
                flat += offset
            if self._upper and columns.start < rows.stop:
                tile.triu_(rows.start - columns.start + 1)
            sums = self._to_residual(flat, number, offset, leak, total and not pattern)
            if pattern:
                sums.append(flat.ne_(0).sum())
            tile_sums.append(torch.stack(sums))
            if right is not None:
                E_right[rows].addmm_(tile, right[columns])
            if left is not None:
                left_E[:, columns].addmm_(left[:, rows], tile)
        # The one transfer to the host. Adding tiles up there, in float64, keeps huge sums accurate.
        every, count = Reading(torch.cat(tile_sums)).values(), len(tile_sums[0])
        zeros, latent, true, *rest = (sum(every[k::count]) for k in range(count))
        return Residual(
            zeros + latent, zeros + true, rest[0] if total else math.nan, E_right, left_E
        )

    def _to_residual(
        self, flat: Tensor, number: int, offset: float, leak: float, total: bool
    ) -> list[Tensor]:
        """Overwrite Θ with E. Return the loss on zeros, both losses on the rest, and any total."""
        indices, x, theta = self._take_nonzeros(flat, number)
        flat.relu_()
        latent, true, E = misses(theta, x, self._ceiling, leak)
        sums = [flat.dot(flat), latent.dot(latent), true.dot(true)]
        if self._ceiling < math.inf:  # zeros can be stuck too, so their two losses differ
            fitted = flat.clamp(max=self._ceiling)
            sums = [flat.new_zeros(()), sums[0] + sums[1], fitted.dot(fitted) + sums[2]]
            torch.where(flat < self._ceiling, flat, flat * leak, out=flat)
        flat.scatter_(0, indices, E)
        return [*sums, flat.sum()] if total else sums

    def _take_nonzeros(self, flat: Tensor, number: int) -> tuple[Tensor, Tensor, Tensor]:
        """X's nonzeros: their indices, their values and the tile's. Only X's zeros stay in it."""
        indices, x = self._nonzeros[number]
        theta = flat.index_select(0, indices)
        if self._mask_entries is not None:
            in_mask = self._mask_entries[number][0]
            if self._lists_known:
                known = flat.index_select(0, in_mask)
                flat.zero_().scatter_(0, in_mask, known)
            else:
                flat.scatter_(0, in_mask, 0.0)
        flat.scatter_(0, indices, 0.0)
        return indices, x, theta

"""The residual pass in plain torch, for any device."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .interface import Entries, Factors, Residual
from .tiling import TiledEntries, Tiling


class TiledPass:
    """Forms Θ one tile at a time, turns the tile into E in place, and multiplies."""

    def __init__(self, entries: Entries) -> None:
        positives, mask, self._upper = entries
        self._tiling = Tiling(positives.shape, positives.values.device)
        self._positives = TiledEntries(positives, self._tiling)
        self._listed = None if mask is None else TiledEntries(mask.listed, self._tiling)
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
            if offset:
                flat += offset
            if self._upper and columns.start < rows.stop:
                tile.triu_(rows.start - columns.start + 1)
            sums = self._to_residual(flat, number, leak)
            if pattern:
                flat.ne_(0)
            tile_sums.append(torch.stack([*sums, flat.sum()] if total else sums))
            if right is not None:
                E_right[rows].addmm_(tile, right[columns])
            if left is not None:
                left_E[:, columns].addmm_(left[:, rows], tile)
        # The one transfer to the host. Adding tiles up in float64 keeps huge sums accurate.
        zeros, latent, true, *rest = torch.stack(tile_sums).cpu().double().sum(0).tolist()
        return Residual(
            zeros + latent, zeros + true, rest[0] if total else math.nan, E_right, left_E
        )

    def _to_residual(self, tile: Tensor, number: int, leak: float) -> list[Tensor]:
        """Overwrite Θ with E. Return the loss on zeros, and both losses on positive entries."""
        places, x = self._positives[number]
        theta = tile.index_select(0, places)
        if self._listed is not None:
            listed = self._listed[number][0]
            if self._lists_known:
                known = tile.index_select(0, listed)
                tile.zero_().scatter_(0, listed, known)
            else:
                tile.scatter_(0, listed, 0.0)
        tile.relu_().scatter_(0, places, 0.0)
        latent, true = theta - x, theta.relu().sub_(x)
        sums = [tile.dot(tile), latent.dot(latent), true.dot(true)]
        tile.scatter_(0, places, latent if leak == 1 else latent.where(theta > 0, latent * leak))
        return sums

"""The residual pass in plain torch, for any device."""

from __future__ import annotations

import torch
from torch import Tensor

from ... import deadline
from ...linalg import Reading
from ..interface import Entries, Factors, Residual
from .tiling import TiledEntries, Tiling


class TiledPass:
    """Forms Θ one tile at a time, turns the tile into E, and multiplies."""

    def __init__(self, entries: Entries) -> None:
        nonzeros, mask, self._objective, self._upper = entries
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
        (W, H, offset), (m, n), objective = theta, self._tiling.shape, self._objective
        E_right = W.new_zeros((0,) if right is None else (m, right.shape[1]))
        left_E = W.new_zeros((0,) if left is None else (len(left), n))
        buffer = W.new_empty(self._tiling.height * self._tiling.width)
        sums = []
        for number, (rows, columns) in enumerate(self._tiling):
            if self._upper and columns.stop <= rows.start:
                continue
            deadline.check()
            shape = rows.stop - rows.start, columns.stop - columns.start
            flat = buffer[: shape[0] * shape[1]]
            objective.link.latent(torch.mm(W[rows], H[:, columns], out=flat.view(shape)), offset)
            if self._upper and columns.start < rows.stop:
                flat.view(shape).triu_(rows.start - columns.start + 1)
            places, x, weights = self._nonzeros[number]
            nonzeros = objective.costs(
                flat.index_select(0, places), offset, x, weights, leak, pattern
            )
            self._clear_unknown(flat, number)
            zeros = objective.costs_of_zeros(
                flat.scatter_(0, places, 0.0), offset, leak, pattern, total
            )
            sums.append(torch.stack(nonzeros[:4]).sum(1).add_(torch.stack(zeros[:4])))
            E = zeros.E.scatter_(0, places, nonzeros.E).view(shape)
            if right is not None:
                E_right[rows].addmm_(E, right[columns])
            if left is not None:
                left_E[:, columns].addmm_(left[:, rows], E)
        # The one transfer to the host. Adding tiles up there, in float64, keeps huge sums accurate.
        every = Reading(torch.cat(sums)).values()
        return Residual._of([sum(every[k::4]) for k in range(4)], E_right, left_E)

    def _clear_unknown(self, flat: Tensor, number: int) -> None:
        if self._mask_entries is not None:
            in_mask = self._mask_entries[number][0]
            if self._lists_known:
                known = flat.index_select(0, in_mask)
                flat.zero_().scatter_(0, in_mask, known)
            else:
                flat.scatter_(0, in_mask, 0.0)

"""The residual pass over X's nonzeros alone, in plain torch."""

from __future__ import annotations

import torch
from torch import Tensor

from ... import deadline
from ...linalg import Reading
from ..interface import Entries, Factors, Residual

_PIECE = 1 << 22  # numbers of each factor that are gathered at once


class NonzerosPass:
    def __init__(self, entries: Entries) -> None:
        self._nonzeros, self._objective = entries.nonzeros, entries.objective
        self._rows = entries.nonzeros.rows()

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
        (W, H, offset), (m, n), objective = theta, self._nonzeros.shape, self._objective
        E_right = W.new_zeros(m, 0 if right is None else right.shape[1])
        left_E = W.new_zeros(n, 0 if left is None else len(left))
        sums, length = [W.new_zeros(4)], max(1, _PIECE // len(H))
        for first in range(0, len(self._rows), length):
            deadline.check()
            piece = slice(first, first + length)
            i, j = self._rows[piece], self._nonzeros.columns[piece].long()
            latent = objective.link.latent((W[i] * H.T[j]).sum(1), offset)
            costs = objective.costs(latent, offset, *self._nonzeros.values_at(piece), leak, pattern)
            sums.append(torch.stack(costs[:4]).sum(1))
            if right is not None:
                E_right.index_add_(0, i, right[j] * costs.E[:, None])
            if left is not None:
                left_E.index_add_(0, j, left.T[i] * costs.E[:, None])
        every = Reading(torch.cat(sums)).values()
        return Residual._of([sum(every[k::4]) for k in range(4)], E_right, left_E.T)

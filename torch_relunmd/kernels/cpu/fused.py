"""The residual pass on the CPU, through the compiled kernel."""

from __future__ import annotations

import copy
import ctypes

from torch import Tensor

from ... import native
from ...target import SparseRows
from ..interface import Entries, Factors, Residual, check_operands
from .shortlist import Shortlist
from .skipping import Skipping


class FusedPass:
    """Finds where E is nonzero while Θ is in cache, and multiplies only there."""

    def __init__(self, entries: Entries, library: native.Library) -> None:
        self._owner = entries  # of the memory that the struct points to
        nonzeros, mask, upper, ceiling = entries
        self._library, self._skipping = library, Skipping(entries, library)
        self._fixed_list: Shortlist | None = None
        self._entries = native.Entries(_rows(nonzeros), upper=upper, ceiling=ceiling)
        if mask is not None:
            self._entries.mask = _rows(mask.entries)
            self._entries.lists_known = mask.lists_known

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
        m, n = self._owner.nonzeros.shape
        right_width = 0 if right is None else right.shape[1]
        left_height = 0 if left is None else left.shape[0]
        operands = W, H, right, left
        check_operands(self._owner, *operands)
        E_right, left_E = W.new_empty(m, right_width), W.new_empty(n, left_height)
        shortlist = self._fixed_list or self._skipping.shortlist(theta)
        job = native.Pass(
            *map(native.view, operands),
            None if shortlist is None else ctypes.pointer(shortlist.struct()),
            E_right.data_ptr(),
            left_E.data_ptr(),
            pattern,
            offset,
            leak,
        )
        self._library.call("nmd_residual_pass", W.dtype, self._entries, job)
        return Residual(job.latent_loss, job.true_loss, job.total, E_right, left_E.T)

    def around(self, theta: Factors) -> FusedPass | None:
        local = copy.copy(self)
        local._fixed_list = self._skipping.wide_shortlist(theta)
        return None if local._fixed_list is None else local


def _rows(entries: SparseRows) -> native.Rows:
    return native.Rows(
        entries.row_starts.data_ptr(), entries.columns.data_ptr(), entries.values.data_ptr()
    )

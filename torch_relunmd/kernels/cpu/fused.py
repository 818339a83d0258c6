"""The residual pass on the CPU, through the compiled kernel."""

from __future__ import annotations

import copy
import ctypes
from collections.abc import Sequence

from torch import Tensor

from ... import native
from ...target import SparseRows
from ..interface import Entries, Factors, Residual, Visits, check_operands
from .shortlist import Shortlist
from .skipping import Skipping


class FusedPass:
    """Finds where E is nonzero while Θ is in cache, and multiplies only there."""

    def __init__(
        self, entries: Entries, library: native.Library, visits: Visits = Visits.NEEDED
    ) -> None:
        self._owner = entries  # of the memory that the struct points to
        nonzeros, mask, objective, upper = entries
        self.shape = nonzeros.shape
        self._library, self._skipping = library, Skipping(entries, library, visits == Visits.NEEDED)
        self._fixed_list = Shortlist.empty(nonzeros) if visits == Visits.NONZEROS else None
        self.struct = native.Entries(_rows(nonzeros), upper=upper, objective=objective.numbers())
        if mask is not None:
            self.struct.mask = _rows(mask.entries)
            self.struct.lists_known = mask.lists_known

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
        (W, H, _), (m, n) = theta, self.shape
        operands = W, H, right, left
        check_operands(self._owner, *operands)
        E_right = W.new_empty(m, 0 if right is None else right.shape[1])
        left_E = W.new_empty(n, 0 if left is None else left.shape[0])
        results = E_right.data_ptr(), left_E.data_ptr()
        job = native.Pass(*map(native.view, operands), None, *results, pattern, theta.offset, leak)
        self._run(job, theta)
        return Residual._of(job.sums[:], E_right, left_E.T)

    def flat_gradient(self, theta: Factors, leak: float, out: Tensor) -> Sequence[float]:
        (W, H, offset), (m, n) = theta, self.shape
        check_operands(self._owner, W, H, None, None)
        rank, first, rest = W.shape[1], out.data_ptr(), out.numel() - (m + n) * W.shape[1]
        if rest < 0 or out.dtype != W.dtype or not (out.is_cpu and out.is_contiguous()):
            raise ValueError("The gradient needs a contiguous vector, as long as both factors.")
        w, h, (a, b), (c, d) = W.data_ptr(), H.data_ptr(), W.stride(), H.stride()
        views = (w, m, rank, a, b), (h, rank, n, c, d), (h, n, rank, d, c), (w, rank, m, b, a)
        job = native.Pass(*views, None, first, first + m * rank * out.itemsize, 0, offset, leak)
        self._run(job, theta)
        if rest:
            out[-1] = job.sums[2]
        return list(job.sums)

    def _run(self, job: native.Pass, theta: Factors) -> None:
        shortlist = self._fixed_list or self._skipping.shortlist(theta)
        struct = None if shortlist is None else shortlist.struct()
        job.shortlist = None if struct is None else ctypes.addressof(struct)
        self._library.call("nmd_residual_pass", theta.W.dtype, self.struct, job)

    def around(self, theta: Factors) -> FusedPass | None:
        local = copy.copy(self)
        local._fixed_list = self._skipping.wide_shortlist(theta)
        return None if local._fixed_list is None else local


def _rows(entries: SparseRows) -> native.Rows:
    return native.Rows(*map(native.pointer, entries[1:]))

"""The entries where Θ may be above zero."""

from __future__ import annotations

import ctypes
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import native
from ...target import SparseRows
from ..interface import Factors
from .clusters import BAND, CLUSTER, Clusters

# By the library's byte depth. At 2, the sum of two products must fit 16 bits: 128·√2·L + L² < 2¹⁵.
BYTE_LEVELS = {2: 110, 4: 127}


class Shortlist(NamedTuple):
    """Some columns of each row, and whole rows and columns. See ``native/c/job.h``."""

    starts: Tensor
    stops: Tensor
    columns: Tensor
    whole_rows: Tensor | None = None  # bool
    whole_columns: Tensor | None = None  # int32
    row_order: Tensor | None = None  # int64; in this order, neighbouring rows share their columns

    @classmethod
    def of(cls, entries: SparseRows) -> Shortlist:
        return cls(entries.row_starts[:-1], entries.row_starts[1:], entries.columns)

    @classmethod
    def empty(cls, entries: SparseRows) -> Shortlist:
        nowhere = torch.zeros_like(entries.row_starts)
        return cls(nowhere, nowhere, nowhere[:1].int())

    @classmethod
    def of_positive(
        cls,
        theta: Factors,
        capacity: int,
        upper: bool,
        library: native.Library,
        fine: Factors | None = None,
        clusters: Clusters | None = None,
    ) -> Shortlist:
        """The positive entries. Rows that find no room among ``capacity`` are listed whole.

        The factors may be int8, with norms of up to ``BYTE_LEVELS``, if the library has a
        ``byte_depth``. An entry must then be positive in any ``fine`` factors too. With
        ``clusters``, all factors are in their orders.
        """
        m, rank = theta.W.shape
        starts, stops = theta.W.new_empty(2, m, dtype=torch.int64)
        columns = starts.new_empty(capacity, dtype=torch.int32)
        found = cls(starts, stops, columns, starts.new_empty(m, dtype=torch.bool))
        job, _operands = _screen(theta, library)
        job.capacity, job.upper = capacity, upper
        if fine is not None:
            sides = [pad(own.float(), (0, -rank % 8)).contiguous() for own in (fine.W, fine.H.T)]
            job.fine_W, job.fine_Ht = map(native.pointer, sides)
            job.fine_rank, job.fine_offset = sides[0].shape[1], fine.offset
        if clusters is not None:
            found = found._replace(row_order=clusters.row_order)
            bounds, _bound_operands = _screen(clusters.bounds, library)
            job.bounds, job.column_order = (
                ctypes.addressof(bounds),
                clusters.column_order.data_ptr(),
            )
        job.list = found.struct()
        library.call("nmd_screen", theta.W.dtype, job)
        return found

    def struct(self) -> native.Shortlist:
        """Valid for as long as this lives."""
        count = 0 if self.whole_columns is None else len(self.whole_columns)
        return native.Shortlist(*map(native.pointer, self), count)


def _screen(theta: Factors, library: native.Library) -> tuple[native.Screen, object]:
    """The factors as the kernel reads them, and the memory that this points to."""
    (m, rank), n, in_bytes = theta.W.shape, theta.H.shape[1], theta.W.dtype == torch.int8
    depth = library.byte_depth if in_bytes else 1
    W = pad(theta.W, (0, -rank % depth, 0, -m % BAND)).contiguous()
    H = pad(theta.H.T, (0, -rank % depth, 0, -n % CLUSTER))
    H = H.reshape(len(H) // CLUSTER, CLUSTER, -1, depth).transpose(1, 2).contiguous()
    job = native.Screen(rows=m, columns=n, rank=W.shape[1], offset=theta.offset)
    row_offsets = None
    if in_bytes:
        H = H ^ -128  # read without a sign, that is H + 128
        row_offsets = math.ceil(theta.offset) - 128 * W.sum(1, dtype=torch.int32)
    if depth == 2:
        W = torch.stack([W.view(torch.int16)] * 2, dim=2)  # each pair of bytes twice
    operands = W, H, row_offsets
    job.W, job.H, job.row_offsets = map(native.pointer, operands)
    return job, operands

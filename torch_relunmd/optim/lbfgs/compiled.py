"""The same step in one call of the compiled kernel, since on a small matrix calls are dear."""

from __future__ import annotations

import ctypes
from typing import Any

from torch import Tensor

from ... import native
from ...linalg import new_vector
from .curvature import Curvature, CurvatureMemory
from .search_space import Probe, SearchSpace, Trial


def curvature_for(x: Tensor) -> type[Curvature]:
    return CompiledCurvature if x.is_cpu and native.library() else Curvature


class CompiledCurvature(Curvature):
    def __init__(self, memory: CurvatureMemory, space: SearchSpace) -> None:
        super().__init__(memory, space)
        library = native.library()
        assert library is not None
        self._library, self._dtype = library, space.dtype
        k, length = self.capacity, space.length
        self._job = native.Direction(
            S=self._address(memory["S"], k, length),
            Y=self._address(memory["Y"], k, length),
            R_inverse=self._address(memory["R_inverse"], k, k),
            diagonal=self._address(memory["diagonal"], k),
            gamma=self._address(memory["gamma"]),
            capacity=k,
            least=self._least,
            W_rows=space.W_rows,
            H_columns=space.H_columns,
            rank=space.rank,
            has_offset=space.has_offset,
        )
        self._scaling: list[Tensor] | None = None
        self._failures: list[BaseException] = []
        if space.shards.count > 1:
            self._add_up = _adder(space, self._failures)
            self._job.add_up = ctypes.cast(self._add_up, ctypes.c_void_p)

    def propose(self, here: Probe, l2: float, scaling: list[Tensor], refit: bool) -> Trial:
        memory, job, length = self.memory, self._job, self._space.length
        if scaling is not self._scaling:
            self._use(scaling)
        x = new_vector(here.x, length)
        job.x, job.gradient = self._address(here.x, length), self._address(here.gradient, length)
        job.next_x, job.l2, job.refit = x.data_ptr(), l2, refit
        job.seen, job.waiting = memory["seen"], memory["waiting"]
        self._library.call("nmd_direction", self._dtype, job)
        if self._failures:
            raise self._failures.pop()
        memory["waiting"] = False
        return Trial(x, [job.size, job.offset, job.half_slope].copy)

    def _use(self, scaling: list[Tensor]) -> None:
        space, job, rank = self._space, self._job, self._space.rank
        scaling[:] = [part.contiguous() for part in scaling]
        rows, own = space.W_rows + space.H_columns, space.parts_of(scaling)
        job.blocks = self._address(own.blocks, rows, rank, rank)
        job.for_W, job.for_H = (self._address(side, rank, rank) for side in (own.for_W, own.for_H))
        job.row_sizes = self._address(own.row_sizes, rows, 1)
        job.for_offset = float(own.for_offset)
        self._scaling = scaling  # which owns that memory

    def _address(self, tensor: Tensor | None, *shape: int) -> int | None:
        """The kernel trusts its pointers, and these tensors may come from a saved state."""
        if tensor is None:
            return None
        if tensor.shape != shape or tensor.dtype != self._dtype or not tensor.is_contiguous():
            raise ValueError(
                f"The solver's state holds a {tuple(tensor.shape)} {tensor.dtype} tensor where a "
                f"contiguous {shape} one belongs, so it is damaged; step again to start afresh."
            )
        return tensor.data_ptr()


def _adder(space: SearchSpace, failures: list[BaseException]) -> Any:
    """What the kernel calls to add numbers up over the processes. It cannot pass an error on."""

    def add_up(numbers: Any, count: int) -> None:
        try:
            if not failures:
                for k, total in enumerate(space.shards.totals(*numbers[:count])):
                    numbers[k] = total
        except BaseException as failure:
            failures.append(failure)

    return native.AddUp(add_up)

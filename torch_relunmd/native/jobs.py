"""Many jobs for the kernel as one NumPy array, so that a field is set for all at once."""

from __future__ import annotations

import functools
from ctypes import Structure
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .loader import Library
from .structs import Jobs

Array: TypeAlias = NDArray[Any]


def new_jobs(kind: type[Structure], count: int) -> Array:
    return np.zeros(count, _record(kind))


def addresses(stack: Tensor) -> Array:
    """Where each ``stack[i]`` begins."""
    return stack.data_ptr() + np.arange(len(stack)) * (stack.stride(0) * stack.itemsize)


def set_views(views: Array, stack: Tensor) -> None:
    """Point each at one matrix of a (k, m, n) stack."""
    views["data"] = addresses(stack)
    views["rows"], views["columns"] = stack.shape[1:]
    views["row_stride"], views["column_stride"] = stack.stride()[1:]


def run_each(
    library: Library, dtype: torch.dtype, jobs: Array, entries: Array | None = None
) -> None:
    """Both arrays must be contiguous. ``entries`` holds an address for each pass."""
    listed = None if entries is None else entries.ctypes.data
    library.call("nmd_each", dtype, Jobs(jobs.ctypes.data, listed, len(jobs)))


@functools.cache
def _record(kind: type[Structure]) -> np.dtype[Any]:
    return np.dtype(kind)

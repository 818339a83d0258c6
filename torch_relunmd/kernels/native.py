"""Load the compiled kernel, and mirror the structs of ``c/job.h``."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import os
import warnings
from ctypes import POINTER, Structure, c_double, c_int64, c_void_p

import torch
from torch import Tensor

_INTERFACE = 2


class View(Structure):
    _fields_ = (
        ("data", c_void_p),
        ("rows", c_int64),
        ("columns", c_int64),
        ("row_stride", c_int64),
        ("column_stride", c_int64),
    )


class Rows(Structure):
    _fields_ = (("row_starts", c_void_p), ("columns", c_void_p), ("values", c_void_p))


class Machine(Structure):
    _fields_ = (
        ("parallel", c_void_p),
        ("threads", c_int64),
        ("instructions", c_int64),
        ("is_double", c_int64),
    )


class Entries(Structure):
    _fields_ = (("nonzeros", Rows), ("listed", Rows), ("lists_known", c_int64), ("upper", c_int64))


class Shortlist(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("starts", "stops", "columns")),
        *((name, c_void_p) for name in ("whole_rows", "whole_columns")),
        ("whole_column_count", c_int64),
    )


class Screen(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("W", "H", "row_offsets")),
        ("list", Shortlist),
        *((name, c_int64) for name in ("rows", "columns", "rank", "capacity", "upper")),
        ("offset", c_double),
    )


class Pass(Structure):
    _fields_ = (
        *((name, View) for name in ("W", "H", "right", "left")),
        ("shortlist", POINTER(Shortlist)),
        *((name, c_void_p) for name in ("E_right", "left_E")),
        ("pattern", c_int64),
        *((name, c_double) for name in ("offset", "leak", "latent_loss", "true_loss", "total")),
    )


class Blocks(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("blocks", "rows", "result")),
        *((name, c_int64) for name in ("count", "rank")),
    )


class Vectors(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("vectors", "numbers")),
        *((name, c_int64) for name in ("count", "length")),
        ("result", c_void_p),
    )


class Product(Structure):
    _fields_ = (("A", View), ("B", View), ("result", c_void_p), ("transposed", c_int64))


def pointer(tensor: Tensor | None) -> int | None:
    return None if tensor is None else tensor.data_ptr()


def view(matrix: Tensor | None) -> View:
    return View() if matrix is None else View(matrix.data_ptr(), *matrix.shape, *matrix.stride())


class Library:
    def __init__(self) -> None:
        spec = importlib.util.find_spec(f"{__package__}._kernel")
        if spec is None:
            raise OSError("it was not compiled when the package was installed")
        self.functions = ctypes.CDLL(spec.origin)
        if self.functions.nmd_interface() != _INTERFACE:
            raise OSError("it was compiled from another version of the package")
        self.instructions: int = self.functions.nmd_instructions()
        self.multiplies_bytes = bool(self.functions.nmd_multiplies_bytes())
        self.parallel = _torch_thread_pool()

    def call(self, name: str, dtype: torch.dtype, *arguments: Structure) -> None:
        machine = Machine(
            self.parallel, torch.get_num_threads(), self.instructions, dtype == torch.float64
        )
        if getattr(self.functions, name)(*map(ctypes.byref, (machine, *arguments))):
            raise MemoryError("The CPU kernel ran out of memory; try a lower rank.")


def _torch_thread_pool() -> int | None:
    """The entry point of torch's OpenMP runtime. A second pool would fight its spinning threads."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, c_void_p).value
    except (OSError, AttributeError):
        return None


@functools.cache
def library() -> Library | None:
    """The compiled kernel; None if it is switched off or, after one warning, cannot load."""
    if os.environ.get("RELUNMD_KERNEL") == "torch":
        return None
    try:
        return Library()
    except (OSError, AttributeError) as cause:
        warnings.warn(
            f"torch_relunmd cannot load its CPU kernel ({cause}), so it uses plain torch, which is "
            "several times slower. Reinstall the package with GCC or Clang present, or set "
            "RELUNMD_KERNEL=torch to silence this.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None

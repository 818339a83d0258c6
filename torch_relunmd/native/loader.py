"""Load the compiled kernel."""

from __future__ import annotations

import ctypes
import functools
import importlib.util
import os
import sys
import warnings
from contextvars import ContextVar
from ctypes import Structure, c_void_p

import torch

from .. import deadline
from .structs import Machine

_INTERFACE = 11
# Else torch's OpenMP team does the work, since helpers would fight its spinning threads.
OWN_HELPERS = ContextVar("own_helpers", default=False)
_raise_again = ctypes.PYFUNCTYPE(None, *[c_void_p] * 3)(("PyErr_Restore", ctypes.pythonapi))


class Library:
    def __init__(self) -> None:
        spec = importlib.util.find_spec(f"{__package__}._kernel")
        if spec is None:
            raise OSError("it was not compiled when the package was installed")
        self.functions = ctypes.CDLL(spec.origin)
        if self.functions.nmd_interface() != _INTERFACE:
            raise OSError("it was compiled from another version of the package")
        self.instructions: int = self.functions.nmd_instructions()
        self.byte_depth: int = self.functions.nmd_byte_depth()
        self.parallel = _torch_thread_pool()

    def call(self, name: str, dtype: torch.dtype, *arguments: Structure) -> None:
        """Long work pauses for signal handlers and ``deadline.check``, and raises what they do.

        Its results are then unfinished.
        """
        threads, is_double, check = torch.get_num_threads(), dtype == torch.float64, deadline.check
        parallel = None if OWN_HELPERS.get() else self.parallel
        machine = Machine(parallel, threads, self.instructions, is_double, id(check))
        if getattr(self.functions, name)(*map(ctypes.byref, (machine, *arguments))):
            if machine.raised[0]:
                _raise_again(*machine.raised)
            raise MemoryError("The CPU kernel ran out of memory; try a lower rank.")


def _torch_thread_pool() -> int | None:
    """The entry point of torch's OpenMP runtime."""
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
        warnings.warn(_advice(cause), RuntimeWarning, stacklevel=2)
        return None


def _advice(cause: Exception) -> str:
    if sys.platform == "win32":
        problem = "has no CPU kernel for Windows"
        way_out = "The kernel runs under WSL; otherwise"
    else:
        problem = f"cannot load its CPU kernel ({cause})"
        way_out = "Reinstall the package with GCC or Clang present, or"
    return (
        f"torch_relunmd {problem}, so it uses plain torch, which is several times slower. "
        f"{way_out} set RELUNMD_KERNEL=torch to silence this."
    )

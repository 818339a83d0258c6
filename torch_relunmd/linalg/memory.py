"""What fits in memory, and how to get it cheaply."""

from __future__ import annotations

import contextlib
import functools
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

_ALWAYS_FITS, _LARGE_BYTES, _CACHE_LINE = 1 << 28, 1 << 22, 64
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def check_dense_fits(rows: int, columns: int, like: Tensor, way_out: str) -> None:
    """Refuse a dense result larger than the device's memory, before the system kills us for it."""
    needed = rows * columns * like.element_size()
    if needed > _ALWAYS_FITS and needed > (memory := _memory(like.device)):
        raise MemoryError(
            f"A dense {rows}×{columns} result needs {needed / 1e9:.1f} GB, but {like.device} has "
            f"{memory / 1e9:.1f} GB. {way_out}"
        )


def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    limits = [float("inf")]
    if device.type == "cpu":
        with contextlib.suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for path in _CONTAINER_LIMITS:
            with contextlib.suppress(ValueError, OSError):
                limits.append(int(Path(path).read_text()))
    return min(limits)


def new_vector(like: Tensor, length: int, zeros: bool = False) -> Tensor:
    """``like.new_empty(length)``, in a block that the next vector of this length can reuse.

    Torch asks for aligned blocks, and glibc may fail to put one where another of that size was
    (its bug 14581). A solver's heap would be half holes. NumPy asks for plain blocks, and
    its ``zeros`` take no memory until they are written to.
    """
    nbytes = length * like.element_size()
    if nbytes < _LARGE_BYTES or not like.is_cpu:
        return like.new_zeros(length) if zeros else like.new_empty(length)
    block = (np.zeros if zeros else np.empty)(nbytes + _CACHE_LINE, np.uint8)
    aligned = block[-block.ctypes.data % _CACHE_LINE :][:nbytes]
    return torch.from_numpy(aligned.view(f"f{like.element_size()}"))


@functools.cache
def keep_freed_memory() -> None:
    """Free one large, untouched block, as any program might.

    glibc hands freed memory back to the system until it has seen a block of that size freed.
    Each step would then fault its temporaries in again, which can double its time.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")

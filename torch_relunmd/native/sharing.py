"""Share the cores with other programs.

Torch's OpenMP threads spin while they wait for each other. If one of them has lost its core, each
operation then takes a whole time slice of the system's, and a fit has thousands of operations.
"""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch

from .loader import OWN_HELPERS, library

# OpenMP counts them once, as torch loads it.
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_MOST_SPARE_CORES = 32  # with more, a thread that loses its core finds another


@contextmanager
def sharing_cores() -> Iterator[None]:
    """In this block, threads that wait give up their cores. No result changes.

    The kernel uses helpers of its own, which nobody waits for. Torch keeps its threads, but GNU
    OpenMP stops spinning once it has more threads than cores; so a few idle ones are added.
    """
    threads = torch.get_num_threads()
    spare = max(_CORES - threads, 0)
    kernel = library() if threads > 1 and spare <= _MOST_SPARE_CORES else None
    if kernel is None or OWN_HELPERS.get() or kernel.parallel is None or _is_bound():
        yield
        return
    over = threading.Event()
    keeper = threading.Thread(target=_keep_idle_team, args=(spare + 2, over), daemon=True)
    token = OWN_HELPERS.set(True)
    try:
        with suppress(RuntimeError):  # the system grants no more threads, or Python is exiting
            keeper.start()
        yield
    finally:
        over.set()
        OWN_HELPERS.reset(token)
        if keeper.is_alive():
            keeper.join()


@functools.cache
def _openmp() -> ctypes.CDLL:
    return ctypes.CDLL(torch._C.__file__)


def _is_bound() -> bool:
    """Under OMP_PROC_BIND, helpers would inherit the one core that their caller is bound to."""
    return bool(_openmp().omp_get_proc_bind())


def _keep_idle_team(size: int, over: threading.Event) -> None:
    """A team lasts as long as the thread that began it."""
    _openmp().GOMP_parallel(_openmp().omp_get_thread_num, None, size, 0)
    over.wait()

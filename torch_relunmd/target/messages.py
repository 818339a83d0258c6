"""The one way in which processes talk: each sends every other a message."""

from __future__ import annotations

import atexit
import os
import time
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
import torch.distributed as dist
from torch import Tensor

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_SECONDS_AT_EXIT = 10
# Before a wait goes to sleep. Where all cores are busy, that often loses a whole time slice.
_POLLING_SECONDS = 0.02

# The buffers that a back end still holds.
_lent: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()


@atexit.register
def _wait_for_buffers() -> None:
    """Gloo's thread lets go of a buffer only after it has reported the exchange as done.

    Letting go takes the GIL. Once Python has begun to exit, it ends any thread that asks for
    that, and ending one inside a C++ destructor aborts the process. So exit waits for the thread.
    """
    patience = time.monotonic() + _SECONDS_AT_EXIT
    while _lent and time.monotonic() < patience:
        time.sleep(0.001)


def exchange(
    group: ProcessGroup, messages: Sequence[Sequence[Tensor]], sizes: list[int]
) -> Sequence[Tensor]:
    """Send each process the flat parts of its message; give those, of these ``sizes``, it sent."""
    parts = [part for message in messages for part in message]
    sent, found = torch.cat(parts), parts[0].new_empty(sum(sizes))
    sent_sizes = [sum(len(part) for part in message) for message in messages]
    # Aliases that nobody else has, and that therefore live just as long as the back end needs them.
    lent = found.detach(), sent.detach()
    _lent.update({id(alias): alias for alias in lent})
    work = dist.all_to_all_single(*lent, sizes, sent_sizes, group, async_op=True)
    if sent.is_cpu and hasattr(os, "sched_yield"):
        patience = time.perf_counter() + _POLLING_SECONDS
        while not work.is_completed() and time.perf_counter() < patience:
            os.sched_yield()
    try:
        work.wait()
    finally:
        del work, lent  # or a traceback would keep them
    return torch.split(found, sizes)

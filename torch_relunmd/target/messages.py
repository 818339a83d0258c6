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

from .sockets import POLLING_SECONDS, Sockets

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_SECONDS_AT_EXIT = 10

# For each group that has sent anything from the CPU; None unless it is all on one machine.
_sockets: weakref.WeakKeyDictionary[ProcessGroup, Sockets | None] = weakref.WeakKeyDictionary()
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
    if all(part.is_cpu for message in messages for part in message):
        if group not in _sockets:
            _sockets[group] = _connected(group)
        if sockets := _sockets[group]:
            return sockets.exchange(messages, sizes)
    return _through_back_end(group, messages, sizes)


def _connected(group: ProcessGroup) -> Sockets | None:
    def gather(own: Tensor) -> Sequence[Tensor]:
        return _through_back_end(group, [[own]] * group.size(), [len(own)] * group.size())

    try:  # torch has no public way to ask, and the back end still serves if this one goes
        timeout = group._get_backend(torch.device("cpu")).options._timeout.total_seconds()
    except (AttributeError, RuntimeError):
        timeout = None
    return Sockets.connected(group.rank(), timeout, gather)


def _through_back_end(
    group: ProcessGroup, messages: Sequence[Sequence[Tensor]], sizes: list[int]
) -> Sequence[Tensor]:
    parts = [part for message in messages for part in message]
    sent, found = torch.cat(parts), parts[0].new_empty(sum(sizes))
    own_sizes = [sum(len(part) for part in message) for message in messages]
    # Aliases that nobody else has, and that therefore live just as long as the back end needs them.
    lent = found.detach(), sent.detach()
    _lent.update({id(own): own for own in lent})
    work = dist.all_to_all_single(*lent, sizes, own_sizes, group, async_op=True)
    if sent.is_cpu and hasattr(os, "sched_yield"):
        patience = time.perf_counter() + POLLING_SECONDS
        while not work.is_completed() and time.perf_counter() < patience:
            os.sched_yield()
    try:
        work.wait()
    finally:
        del work, lent  # or a traceback would keep them
    return torch.split(found, sizes)

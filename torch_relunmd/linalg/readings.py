"""Bring numbers from a device to the host. Each trip waits for the device, so they share trips."""

from __future__ import annotations

import threading
import weakref

import torch
from torch import Tensor

_thread = threading.local()


class Reading:
    """The numbers in a vector. The first to be read brings along all that this thread has made."""

    def __init__(self, numbers: Tensor) -> None:
        self._numbers = numbers
        self._values: list[float] | None = None
        _thread.waiting = [*_waiting(), weakref.ref(self)]

    def values(self) -> list[float]:
        if self._values is None:
            device, alive = self._numbers.device, (own() for own in _waiting())
            others = [own for own in alive if own and own is not self]
            trip = [self, *(own for own in others if own._numbers.device == device)]
            every = iter(torch.cat([own._numbers for own in trip]).tolist())
            for own in trip:
                own._values = [next(every) for _ in range(own._numbers.shape[0])]
        assert self._values is not None
        return self._values


def _waiting() -> list[weakref.ref[Reading]]:
    known = getattr(_thread, "waiting", ())
    return [own for own in known if (reading := own()) and reading._values is None]

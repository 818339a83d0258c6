"""Bring numbers from a device to the host. Each trip waits for the device, so they share trips."""

from __future__ import annotations

import threading

import torch
from torch import Tensor


class _Thread(threading.local):
    def __init__(self) -> None:
        self.waiting: list[Reading] = []


_thread = _Thread()


class Reading:
    """The numbers in a vector. The first to be read brings along all that this thread has made."""

    def __init__(self, numbers: Tensor) -> None:
        self._numbers = numbers
        self._values: list[float] | None = None
        _thread.waiting.append(self)

    def values(self) -> list[float]:
        if self._values is None:
            waiting, _thread.waiting = _thread.waiting, []
            device = self._numbers.device
            others = [own for own in waiting if own is not self and own._numbers.device == device]
            trip = [self._numbers, *(own._numbers for own in others)]
            every: list[float] = (torch.cat(trip) if others else trip[0]).tolist()
            for own in reversed(others):
                own._values = every[-own._numbers.numel() :]
                del every[-own._numbers.numel() :]
            self._values = every
        return self._values

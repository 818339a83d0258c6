"""A time limit that reaches into long pieces of work."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_END: ContextVar[float] = ContextVar("end", default=math.inf)


class OutOfTime(Exception):
    """Work was given up, since its time had passed."""


@contextmanager
def until(end: float) -> Iterator[None]:
    """In this block, ``check`` raises once ``time.perf_counter`` has reached ``end``."""
    token = _END.set(end)
    try:
        yield
    finally:
        _END.reset(token)


def check() -> None:
    """Call between the parts of long work."""
    if time.perf_counter() >= _END.get():
        raise OutOfTime

"""A time limit that reaches into long pieces of work."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Vote = Callable[[bool], bool]  # whether any of several processes says so

_LIMIT: ContextVar[tuple[float, Vote | None]] = ContextVar("limit", default=(math.inf, None))


class OutOfTime(Exception):
    """Work was given up, since its time had passed."""


@contextmanager
def until(end: float, vote: Vote | None = None) -> Iterator[None]:
    """In this block, the checks raise once ``time.perf_counter`` has reached ``end``.

    Processes that must all give up together pass a ``vote``; only ``check_jointly`` then raises.
    """
    token = _LIMIT.set((end, vote))
    try:
        yield
    finally:
        _LIMIT.reset(token)


def check() -> None:
    """Call between the parts of long work."""
    if _LIMIT.get()[1] is None:
        check_jointly()


def check_jointly() -> None:
    """The same, at a place that every process passes."""
    end, vote = _LIMIT.get()
    if end < math.inf and (vote or bool)(time.perf_counter() >= end):
        raise OutOfTime

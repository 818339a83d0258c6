"""Checks on scalar arguments, so that every part words them alike."""

from __future__ import annotations

import math
import numbers
import operator
from typing import Any

import numpy as np
from torch import Tensor


def whole_number(value: Any, name: str, least: int, most: float = math.inf) -> int:
    value = _unwrapped(value)
    valid = f"at least {least}" if most == math.inf else f"from {least} to {most}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, {valid}, but is {value!r}.")
    if not least <= operator.index(value) <= most:
        raise ValueError(f"{name} must be {valid}, but is {value}.")
    return operator.index(value)


def real_number(
    value: Any, name: str, least: float = -math.inf, most: float = math.inf, *, strict: bool = False
) -> float:
    """A finite number in [least, most], or in (least, most] if ``strict``."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    number = float(value)
    if not math.isfinite(number) or not least <= number <= most or (strict and number == least):
        valid = ["finite"]
        if least > -math.inf:
            valid.append(f"{'above' if strict else 'at least'} {least:g}")
        if most < math.inf:
            valid.append(f"at most {most:g}")
        raise ValueError(f"{name} must be {' and '.join(valid)}, but is {value}.")
    return number


def rank_for(shape: tuple[int, int], rank: Any) -> int:
    return whole_number(rank, f"rank of a {shape[0]}×{shape[1]} matrix", 1, min(shape))


def _unwrapped(value: Any) -> Any:
    return value.item() if isinstance(value, Tensor | np.ndarray) and value.ndim == 0 else value

"""From the scaled units in which forms are fitted, back to the matrix's own."""

from __future__ import annotations

import math
from typing import Any

import torch

from ..models.storage.parts import NUMBERS, SCALARS, Parts
from ..models.storage.values import Coded

# Within these powers of two of 1, a dtype holds a matrix in its own units, which suits training.
_IN_FLOAT16, _IN_OTHERS = range(-6, 7), range(-80, 81)


def in_own_units(parts: Parts, scale: float, dtype: torch.dtype) -> Parts:
    """The parts of ``scale`` times the matrix, for a power of four."""
    exponent = round(math.log2(scale))
    if exponent not in (_IN_FLOAT16 if dtype == torch.float16 else _IN_OTHERS):
        return parts._replace(exponent=exponent)

    def times(numbers: Any, power: int) -> Any:
        if not isinstance(numbers, Coded):
            return None if numbers is None else numbers * 2.0**power
        return numbers._replace(exponent=numbers.exponent + power)

    half = 0 if parts.form == "softmax" else exponent // 2
    powers = dict.fromkeys((*NUMBERS, *SCALARS), exponent) | {"W": half, "H": half}
    own = parts._replace(**{name: times(getattr(parts, name), p) for name, p in powers.items()})
    fits = all(tensor.isfinite().all() for tensor in own.floats())
    return own if fits else parts._replace(exponent=exponent)

"""The matrices of a (..., m, n) stack."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor


def batch_shape_of(X: object) -> tuple[int, ...]:
    """The leading sizes; none for a single matrix."""
    return tuple(getattr(X, "shape", ()))[:-2]


def matrices_of(stack: Any, name: str) -> list[Any]:
    """In row-major order."""
    if not isinstance(stack, np.ndarray) and getattr(stack, "layout", None) != torch.strided:
        raise TypeError(
            f"A stack must be dense, but {name} is not; take its matrices one at a time."
        )
    if 0 in stack.shape:
        raise ValueError(f"{name} is empty (shape {tuple(stack.shape)}).")
    stack = stack.detach() if isinstance(stack, Tensor) else stack
    return [stack[index] for index in np.ndindex(*stack.shape[:-2])]


@contextmanager
def in_matrix(number: int) -> Iterator[None]:
    """Say which matrix an error is about."""
    try:
        yield
    except ValueError as cause:
        raise ValueError(f"In matrix {number} of the stack: {cause}") from None

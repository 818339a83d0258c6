"""Dot products and weighted sums of many vectors. The compiled kernel reads each only once."""

from __future__ import annotations

from array import array
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import native
from ..target import WORKING_DTYPES
from .memory import new_vector


def dots(pairs: Sequence[tuple[Tensor, Tensor]]) -> list[float]:
    """The product of each pair."""
    numbers = array("d", [0.0]) * len(pairs)
    if _natively("nmd_dots", [vector for pair in pairs for vector in pair], numbers, None):
        return numbers.tolist()
    return torch.stack([a.dot(b) for a, b in pairs]).tolist()


def added(a: Tensor, b: Tensor, weight: int = 1) -> Tensor:
    """a + weight·b; quicker to call than ``combination``."""
    return torch.add(a, b, alpha=weight, out=new_vector(a, a.numel()))


def combination(vectors: Sequence[Tensor], weights: Sequence[float]) -> Tensor:
    """Σ weightᵢ·vectorᵢ, as a new vector."""
    if len(weights) != len(vectors):
        raise ValueError(f"{len(vectors)} vectors need as many weights, not {len(weights)}.")
    result = new_vector(vectors[0], vectors[0].numel())
    if not _natively("nmd_combine", vectors, array("d", weights), result):
        torch.mul(vectors[0], weights[0], out=result)
        for vector, weight in zip(vectors[1:], weights[1:], strict=True):
            result.add_(vector, alpha=weight)
    return result


def _natively(
    name: str, vectors: Sequence[Tensor], numbers: array[float], result: Tensor | None
) -> bool:
    """Run the kernel if it serves."""
    first = vectors[0]
    library = native.library() if first.is_cpu and first.dtype in WORKING_DTYPES else None
    if library is None:
        return False
    # The kernel trusts its pointers, and the vectors may come from a saved state.
    size, dtype, pointers = first.numel(), first.dtype, {}
    for vector in vectors:
        if id(vector) not in pointers:
            alike = vector.numel() == size and vector.dtype is dtype and vector.is_cpu
            if not (alike and vector.is_contiguous()):
                return False
            pointers[id(vector)] = vector.data_ptr()
    addresses = array("Q", [pointers[id(vector)] for vector in vectors])
    job = native.Vectors(
        addresses.buffer_info()[0], *numbers.buffer_info(), size, native.pointer(result)
    )
    library.call(name, dtype, job)
    return True

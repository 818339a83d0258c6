"""``pack``: a matrix, or a stack of them, within a number of bytes."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import checks
from ..linalg import exact_arithmetic
from ..models import PackedMatrix, PackedStack
from ..models.packed import Parts, packed_bytes
from ..target import Matrix, Target
from .budget import estimated_loss, loss_curve, shared_out
from .search import best_mix
from .source import Source

_LEAST_SHARE = 0.1
# Within these powers of two of 1, float16 holds a matrix in its own units, which suits training.
_OWN_UNITS = range(-6, 9)


def pack(X: Matrix, nbytes: int, *, effort: float = 1.0) -> PackedMatrix | PackedStack:
    """The best mix of NMD factors, plain low rank and a sparse remainder that fits in ``nbytes``.

    Numbers are stored in float16. If X is zero above its diagonal, that costs nothing.

    Args:
        X: (m, n) of any sign, in any form that ``decompose`` takes; or a dense (..., m, n) stack,
            whose matrices share the bytes so as to lower the error of the whole.
        nbytes: The most bytes in the result's ``state_dict``.
        effort: Multiplies the steps spent on NMD; 0 leaves NMD out.

    Returns:
        A frozen module; calling it gives the matrix or the stack.
    """
    nbytes = checks.whole_number(nbytes, "nbytes", 1)
    effort = checks.real_number(effort, "effort", 0)
    dtype = X.dtype if isinstance(X, Tensor) and X.is_floating_point() else torch.float32
    batch_shape = tuple(getattr(X, "shape", ()))[:-2]
    with exact_arithmetic(X.device if isinstance(X, Tensor) else torch.device("cpu")):
        targets = _targets(X) if batch_shape else [Target(X, signed=True)]
        least = len(targets) * packed_bytes(targets[0].shape, "sparse", 0, 1)
        if nbytes < least:
            raise ValueError(f"nbytes must be at least {least} to hold anything, but is {nbytes}.")
        sizes = [nbytes]
        if len(targets) > 1:
            largest = max(target.scale for target in targets)
            sizes = shared_out(nbytes, [_curve(t, nbytes / len(targets), largest) for t in targets])
        matrices = []
        for target, size in zip(targets, sizes, strict=True):
            parts = in_own_units(best_mix(Source(target), size, effort)[0], target.scale)
            matrices.append(PackedMatrix._from_parts(parts, dtype, half=True, trainable=False))
    return PackedStack(matrices, batch_shape) if batch_shape else matrices[0]


def in_own_units(parts: Parts, scale: float, half: bool = True) -> Parts:
    """The parts of ``scale`` times the matrix."""
    exponent = round(math.log2(scale))
    if half and exponent not in _OWN_UNITS:
        return parts._replace(exponent=exponent)
    W, H, root = parts.W, parts.H, scale**0.5
    return parts._replace(
        W=W * root, H=H * root, offset=parts.offset * scale, values=parts.values * scale
    )


def _targets(stack: Any) -> list[Target]:
    if isinstance(stack, Tensor) and stack.layout != torch.strided:
        raise TypeError("A stack must be dense; pack sparse matrices one at a time.")
    if 0 in stack.shape:
        raise ValueError(f"X is empty (shape {tuple(stack.shape)}).")
    targets = []
    for number, matrix in enumerate(stack.reshape(-1, *stack.shape[-2:])):
        try:
            targets.append(Target(matrix, signed=True))
        except ValueError as cause:
            raise ValueError(f"In matrix {number} of the stack: {cause}") from None
    return targets


def _curve(target: Target, even: float, unit: float) -> dict[int, float]:
    curve = loss_curve(partial(estimated_loss, Source(target)), even, _LEAST_SHARE)
    return {size: loss * (target.scale / unit) ** 2 for size, loss in curve.items()}

"""Call ``c/gating/gating.c``."""

from __future__ import annotations

from ctypes import Structure, c_double, c_int64, c_void_p

import torch
from torch import Tensor

from .loader import Library
from .structs import pointer

_FORMATS = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}


class Layer(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("input", "output", "weight", "bias")),
        *((name, c_int64) for name in ("tokens", "inputs", "outputs", "format")),
        *((name, c_void_p) for name in ("down", "up", "offset")),
        ("rank", c_int64),
        ("closed", c_double),
    )


def gated_linear(
    library: Library,
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    predictor: tuple[Tensor, Tensor, Tensor],
    closed: float,
) -> Tensor | None:
    """The units whose score is above 0, with ``closed`` for the others; None if it cannot serve."""
    (units, inputs), (down, up, offset) = weight.shape, predictor
    rank = down.shape[0]
    shapes = (rank, inputs), (units, rank), (units,)
    if not weight.is_contiguous() or not all(map(_fits, predictor, shapes, (x, x, x))):
        return None
    extra = down.data_ptr(), up.data_ptr(), offset.data_ptr(), rank, closed
    return _run(library, "nmd_gated_linear", x, weight, bias, *extra)


def sparse_input_linear(
    library: Library, x: Tensor, weight: Tensor, bias: Tensor | None
) -> Tensor | None:
    """The product with a weight that is stored column by column; None if it cannot serve."""
    if weight.stride() != (1, weight.shape[0]):
        return None
    return _run(library, "nmd_sparse_input_linear", x, weight, bias)


def _run(
    library: Library, name: str, x: Tensor, weight: Tensor, bias: Tensor | None, *extra: float
) -> Tensor | None:
    (outputs, inputs), dtype = weight.shape, x.dtype
    alike = dtype in _FORMATS and x.is_cpu and weight.is_cpu and weight.dtype == dtype
    if not alike or x.shape[-1] != inputs or not (bias is None or _fits(bias, (outputs,), x)):
        return None
    x = x.float().contiguous()
    output = x.new_empty((*x.shape[:-1], outputs))
    arrays = x.data_ptr(), output.data_ptr(), weight.data_ptr(), pointer(bias)
    sizes = x.numel() // inputs, inputs, outputs, _FORMATS[dtype]
    library.call(name, dtype, Layer(*arrays, *sizes, *extra))
    return output if dtype == torch.float32 else output.to(dtype)


def _fits(tensor: Tensor, shape: tuple[int, ...], x: Tensor) -> bool:
    alike = tensor.is_cpu and tensor.dtype == x.dtype
    return alike and tensor.shape == shape and tensor.is_contiguous()

"""Call ``c/gating/gating.c``."""

from __future__ import annotations

from ctypes import Structure, c_double, c_int64, c_void_p
from math import prod

import torch
from torch import Tensor

from .loader import Library
from .structs import pointer

FORMATS = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}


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
    (units, inputs), (down, up, offset), dtype = weight.shape, predictor, x.dtype
    rank = down.shape[0]
    fits = _fits(down, (rank, inputs), dtype) and _fits(up, (units, rank), dtype)
    if not (fits and _fits(offset, (units,), dtype) and weight.is_contiguous()):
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
    (outputs, inputs), (*batch, width), dtype = weight.shape, x.shape, x.dtype
    alike = dtype in FORMATS and x.is_cpu and weight.is_cpu and weight.dtype is dtype
    if not alike or width != inputs or not (bias is None or _fits(bias, (outputs,), dtype)):
        return None
    narrow = dtype is not torch.float32
    x = (x.float() if narrow else x).contiguous()
    output = x.new_empty((*batch, outputs))
    arrays = x.data_ptr(), output.data_ptr(), weight.data_ptr(), pointer(bias)
    library.call(name, dtype, Layer(*arrays, prod(batch), inputs, outputs, FORMATS[dtype], *extra))
    return output.to(dtype) if narrow else output


def _fits(tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> bool:
    alike = tensor.is_cpu and tensor.dtype is dtype
    return alike and tensor.shape == shape and tensor.is_contiguous()

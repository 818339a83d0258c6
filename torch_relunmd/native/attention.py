"""Call ``c/attention``."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import Structure, c_int64
from struct import Struct

import torch
from torch import Tensor

from .gating import FORMATS
from .loader import Library

CODE_STEP = 64  # the kernel reads so many bytes beyond a channel's last code

# The fields of Attention, in their order. Packing them is several times quicker than naming them.
_LAYOUT = Struct(f"{5 * 'P4q'}6P12q2d")


class _Attention(Structure):
    _fields_ = (("packed", c_int64 * (_LAYOUT.size // 8)),)


def attend(
    library: Library,
    tensors: tuple[Tensor, Tensor, Tensor, Tensor, Tensor | None],
    gate: Sequence[Tensor],
    settings: tuple[int, int, int, int, float, float],
) -> Tensor | None:
    """The output, as (batch, queries, heads, width) in float32; None if the kernel cannot serve.

    Args:
        tensors: The query, keys, values, codes and mask, whose shapes the caller has checked.
        gate: Its five buffers, contiguous and on the CPU, in the struct's order and types.
        settings: The struct's last six fields.
    """
    query, _, values, codes, allowed = tensors
    fields: list[int] = []
    for tensor in tensors:
        if tensor is None:
            fields += 0, 0, 0, 0, 0
            continue
        (batch, head, row, entry), size = tensor.stride(), tensor.element_size()
        kind = 0 if tensor is codes or tensor is allowed else FORMATS.get(tensor.dtype)
        if entry != 1 or kind is None or not tensor.is_cpu:
            return None
        fields += tensor.data_ptr(), batch * size, head * size, row * size, kind
    (batch, query_heads, queries, width), (_, heads, length, value_width) = (
        query.shape,
        values.shape,
    )
    output = query.new_empty((batch, queries, query_heads, value_width), dtype=torch.float32)
    fields += output.data_ptr(), *map(Tensor.data_ptr, gate)
    fields += batch, heads, query_heads // heads, queries, length, width, value_width, codes.size(2)
    job = _Attention.from_buffer_copy(_LAYOUT.pack(*fields, *settings))
    library.call("nmd_attend", torch.float32, job)
    return output

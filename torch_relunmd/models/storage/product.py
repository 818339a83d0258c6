"""On the CPU, the C kernel multiplies as it decodes, and writes no dense weight."""

from __future__ import annotations

from ctypes import addressof, pointer
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, ref

import torch
from torch import Tensor, nn

from ...native import storage
from .bits import kernel_for, version
from .parts import NUMBERS, Parts
from .values import Coded

# Torch multiplies more tokens by thin factors as fast, once those are decoded.
_FEW_TOKENS = 128
_PLAIN = Tensor, nn.Parameter


class _Prepared(NamedTuple):
    """Describing a matrix takes longer than a product. This holds while its tensors stay put."""

    key: object
    tensors: list[ref[Tensor]]  # another may get the address of one that is gone
    packed: storage.Packed | None


_prepared: WeakKeyDictionary[nn.Module, _Prepared] = WeakKeyDictionary()


def fused_product(matrix: Any, x: Tensor) -> Tensor | None:
    """x @ matrix().T, where no gradient is needed; None where the kernel does not serve."""
    (m, n), library, dtype = matrix.shape, kernel_for(x), x.dtype
    if library is None or x.is_nested or x.layout != torch.strided or x.shape[-1:] != (n,):
        return None
    if torch.is_grad_enabled() and any(
        t is not None and t.requires_grad for t in (x, *matrix._parameters.values())
    ):
        return None
    packed, tokens = _described(matrix), x.numel() // n
    if packed is None or not tokens or dtype not in storage.FORMATS:
        return None
    if tokens > _FEW_TOKENS and not (packed.grid or packed.values):
        return None
    rows = (x if dtype is torch.float32 else x.float()).contiguous()
    out = rows.new_empty((*x.shape[:-1], m))
    job = storage.PackedProduct(addressof(packed), rows.data_ptr(), out.data_ptr(), tokens)
    storage.call(library, "nmd_packed_product", job)
    return out if dtype is torch.float32 else out.to(dtype)


def _described(matrix: Any) -> storage.Packed | None:
    floats = [t for t in matrix._parameters.values() if t is not None]
    codes = [t for t in matrix._buffers.values() if t is not None]
    if not all(type(t) in _PLAIN for t in floats):
        return None
    key = [(t.data_ptr(), t.dtype) for t in floats], [(t.data_ptr(), version(t)) for t in codes]
    known = _prepared.get(matrix)
    if known is None or known.key != key or any(t() is None for t in known.tensors):
        held = *floats, *codes
        packed = _packed(matrix._held()) if all(t.is_cpu for t in held) else None
        known = _prepared[matrix] = _Prepared(key, [*map(ref, held)], packed)
    return known.packed


def _packed(parts: Parts) -> storage.Packed | None:
    if parts.form not in ("sparse", "rounded", "low rank") or parts.causal:
        return None
    (m, n), count = parts.shape, parts.entries
    packed = storage.Packed(rows=m, columns=n, entries=count)
    for name in NUMBERS:
        if (part := getattr(parts, name)) is None:
            continue
        if (
            not isinstance(part, Coded)
            or part.codes is None
            or part.scale.dtype not in storage.FORMATS
        ):
            return None
        part = part._replace(exponent=part.exponent + parts.exponent * (name != "H"))
        setattr(packed, name, pointer(part.struct()))
    if parts.support is not None:
        gaps = parts.support.as_gaps(count, m * n)
        packed.gaps, packed.marks = pointer(gaps.struct()), gaps.marks(count, n).places.data_ptr()
    return packed

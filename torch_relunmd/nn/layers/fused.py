"""For a few tokens, the C kernel multiplies as it decodes, and writes no tile."""

from __future__ import annotations

from ctypes import pointer
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ...models import PackedMatrix
from ...models.storage.bits import kernel_for
from ...models.storage.indices import Gaps
from ...models.storage.parts import NUMBERS, Parts
from ...models.storage.values import Coded
from ...native import storage

_FEW_TOKENS = 16


class _Prepared(NamedTuple):
    """Describing a matrix takes longer than the product. This holds while its tensors stay put."""

    key: object
    job: storage.PackedProduct | None


_prepared: WeakKeyDictionary[PackedMatrix, _Prepared] = WeakKeyDictionary()


def fused_product(matrix: PackedMatrix, x: Tensor) -> Tensor | None:
    """x @ matrix().T, where no gradient is needed; None where the kernel does not serve."""
    (m, n), library = matrix.shape, kernel_for(x)
    if library is None or x.is_nested or x.layout != torch.strided or x.shape[-1:] != (n,):
        return None
    held = [t for t in (*matrix._parameters.values(), *matrix._buffers.values()) if t is not None]
    needs_gradients = torch.is_grad_enabled() and any(t.requires_grad for t in (x, *held))
    if needs_gradients or not 0 < x.numel() <= _FEW_TOKENS * n or not matrix.layout.is_cpu:
        return None
    if x.dtype == torch.float64 or not all(type(t) in (Tensor, torch.nn.Parameter) for t in held):
        return None
    if matrix.dtype == torch.float32:
        key = [matrix._layout, *[(t.data_ptr(), t.numel(), t.dtype) for t in held]]
        if (known := _prepared.get(matrix)) is None or known.key != key:
            known = _prepared[matrix] = _Prepared(key, _job(matrix._held()))
        prepared = known.job
    else:
        widened = matrix._held().with_floats(Tensor.float)  # named, since the job points into it
        prepared = _job(widened)
    if prepared is None:
        return None
    job, rows = storage.PackedProduct.from_buffer_copy(prepared), x.float().contiguous()
    out = rows.new_zeros(*x.shape[:-1], m)
    job.x, job.out, job.tokens = rows.data_ptr(), out.data_ptr(), x.numel() // n
    storage.call(library, "nmd_packed_product", job)
    return out.to(x.dtype)


def _job(parts: Parts) -> storage.PackedProduct | None:
    has_link = parts.form not in ("sparse", "rounded", "low rank") or parts.causal
    if has_link or parts.exponent or (parts.entries and not isinstance(parts.support, Gaps)):
        return None
    job = storage.PackedProduct(rows=parts.shape[0], columns=parts.shape[1], entries=parts.entries)
    for name in NUMBERS:
        if isinstance(part := getattr(parts, name), Coded) and part.codes is not None:
            setattr(job, name, pointer(part.struct()))
        elif part is not None:
            return None
    if isinstance(parts.support, Gaps):
        job.gaps = pointer(parts.support.struct())
    return job

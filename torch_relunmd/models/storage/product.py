"""On the CPU, the C kernel multiplies as it decodes, and writes no dense weight."""

from __future__ import annotations

from ctypes import addressof, c_int64, pointer
from typing import Any
from weakref import WeakKeyDictionary, ref

import torch
from torch import Tensor, nn

from ...native import storage
from .bits import kernel_for
from .parts import NUMBERS, Parts
from .values import Coded

# Torch multiplies more tokens by thin factors as fast, once those are decoded.
_FEW_TOKENS, _FEW_ROWS = 128, 32
_PLAIN = Tensor, nn.Parameter
_MARKED = "widths", "gap_buckets", "gap_ranks", "places"


class _Prepared:
    """Describing a matrix takes longer than a product. This holds while its tensors stay put.

    Each look at a tensor misses the cache, so ``holds`` takes no more of them than it must.
    """

    def __init__(self, matrix: Any, held: list[Any]) -> None:
        names = [*matrix._parameters, *matrix._buffers]
        present = [at for at, tensor in enumerate(held) if tensor is not None]
        self._floats = [at for at in present if at < len(matrix._parameters)]
        self._filled = [at for at in present if held[at].numel()]
        # The marks are worked out from these, whose writes leave a trace unless in inference mode.
        self._marked = [
            at for at in present if names[at].endswith(_MARKED) and not held[at].is_inference()
        ]
        self._ids = ids = [*map(id, held)]
        # Another tensor may get the id and the address of one that is gone.
        self._watchers = [ref(held[at], lambda _: ids.clear()) for at in present]
        is_plain = all(type(held[at]) in _PLAIN and held[at].is_cpu for at in present)
        self._state = self._state_of(held) if is_plain else None
        self.packed = _packed(matrix._held()) if is_plain else None

    def holds(self, held: list[Any]) -> bool:
        is_same = self._state is not None and self._ids == [*map(id, held)]
        return is_same and self._state == self._state_of(held)

    def _state_of(self, held: list[Any]) -> object:
        return (
            [held[at].data_ptr() for at in self._filled],
            [held[at].dtype for at in self._floats],
            [held[at]._version for at in self._marked],
        )


_prepared: WeakKeyDictionary[nn.Module, _Prepared] = WeakKeyDictionary()


def fused_product(matrix: Any, x: Tensor) -> Tensor | None:
    """x @ matrix().T, where no gradient is needed; None where the kernel does not serve."""
    (m, n), library, dtype = matrix.shape, kernel_for(x), x.dtype
    if library is None or x.is_nested or x.layout != torch.strided or x.shape[-1:] != (n,):
        return None
    packed, tokens = _described(matrix, x), x.numel() // n
    if packed is None or not tokens or dtype not in storage.FORMATS:
        return None
    if tokens > _FEW_TOKENS and not (packed.grid or packed.values):
        return None
    rows = (x if dtype is torch.float32 else x.float()).contiguous()
    out = rows.new_empty((*x.shape[:-1], m))
    job = storage.PackedProduct(addressof(packed), rows.data_ptr(), out.data_ptr(), tokens)
    storage.call(library, "nmd_packed_product", job)
    return out if dtype is torch.float32 else out.to(dtype)


def fused_rows(matrix: Any, index: Tensor) -> Tensor | None:
    """matrix()[index] for a few rows, as a token that is being generated needs; or None."""
    (m, n), library = matrix.shape, kernel_for(index)
    if library is None or index.is_nested or not 0 < index.numel() <= _FEW_ROWS:
        return None
    rows, packed = index.long().flatten().tolist(), _described(matrix, index)
    if packed is None or min(rows) < 0 or max(rows) >= m or matrix.dtype not in storage.FORMATS:
        return None
    out, listed = (
        index.new_empty((*index.shape, n), dtype=torch.float32),
        (c_int64 * len(rows))(*rows),
    )
    job = storage.PackedProduct(addressof(packed), 0, out.data_ptr(), len(rows), addressof(listed))
    storage.call(library, "nmd_look_up", job)
    return out.to(matrix.dtype)


def _described(matrix: Any, x: Tensor) -> storage.Packed | None:
    if torch.is_grad_enabled() and any(
        t is not None and t.requires_grad for t in (x, *matrix._parameters.values())
    ):
        return None
    held = [*matrix._parameters.values(), *matrix._buffers.values()]
    known = _prepared.get(matrix)
    if known is None or not known.holds(held):
        known = _prepared[matrix] = _Prepared(matrix, held)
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

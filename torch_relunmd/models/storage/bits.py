"""Strings of bits, lowest first in each byte."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ... import native

Found = TypeVar("Found")

_ENTRIES_AT_ONCE = 1 << 20
_remembered = WeakIdKeyDictionary()


def packed_fields(fields: Tensor, widths: Tensor) -> Tensor:
    """The flat ``fields``, each in that many bits, one after another."""
    numbers, sizes = fields.cpu().numpy().astype(np.uint64), widths.cpu().numpy().astype(np.int64)
    total = int(sizes.sum())
    words, done = np.zeros(total // 64 + 2, np.uint64), 0
    for top in range(0, len(numbers), _ENTRIES_AT_ONCE):
        part, size = numbers[top : top + _ENTRIES_AT_ONCE], sizes[top : top + _ENTRIES_AT_ONCE]
        starts = done + np.cumsum(size) - size
        word, shift = starts >> 6, (starts & 63).astype(np.uint64)
        firsts = np.flatnonzero(np.diff(word, prepend=-1))
        spilled = part >> np.uint64(1) >> np.uint64(63) - shift
        words[word[firsts]] |= np.bitwise_or.reduceat(part << shift, firsts)
        words[word[firsts] + 1] |= np.bitwise_or.reduceat(spilled, firsts)
        done += int(size.sum())
    return torch.from_numpy(words.view(np.uint8)[: -(-total // 8)].copy()).to(fields.device)


def fields_at(data: Tensor, starts: Tensor, widths: Tensor, widest: int) -> Tensor:
    """The numbers of those ``widths`` that begin at the bits ``starts``."""
    word, byte, last = torch.zeros_like(starts), starts >> 3, len(data) - 1
    for later in range((widest + 14) // 8 if len(data) else 0):
        word = word + data[(byte + later).clamp(max=last)].long() * (1 << 8 * later)
    return word.bitwise_right_shift(starts & 7) & two_to(widths) - 1


def two_to(powers: Tensor) -> Tensor:
    """For integers. ONNX knows shifts by a tensor under their names, but not as operators."""
    return torch.ones_like(powers).bitwise_left_shift(powers)


def unpacked(data: Tensor) -> Tensor:
    """Each bit as an int32; ONNX mistypes a shifted uint8."""
    shifts = torch.arange(8, dtype=torch.int32, device=data.device)
    return (data[:, None].int().bitwise_right_shift(shifts) & 1).flatten()


def set_bits(bits: Tensor, count: int) -> Tensor:
    """Where each row's first ``count`` ones are. No size depends on the data, so it exports."""
    numbers = (bits.long().cumsum(-1) * bits).clamp(max=count + 1)
    positions = torch.arange(bits.shape[-1], device=bits.device).expand_as(numbers)
    found = positions.new_zeros(*bits.shape[:-1], count + 2)
    return found.scatter(-1, numbers, positions)[..., 1:-1]


def version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def remembered(codes: Sequence[Tensor], find: Callable[[], Found]) -> Found:
    """What ``find`` reads from these tensors, kept for as long as they live unchanged."""
    key = [(id(code), version(code)) for code in codes]
    known: Any = _remembered.get(codes[0])
    if known is None or known[0] != key:
        with torch.inference_mode(False):
            known = _remembered[codes[0]] = key, find()
    return known[1]  # type: ignore[no-any-return]


def is_traced() -> bool:
    """Whether operations are being recorded or transformed, so that only plain ones will do."""
    return (
        torch.compiler.is_compiling()
        or torch._C._get_tracing_state() is not None
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


def kernel_for(data: Tensor) -> native.Library | None:
    """The C kernel, if it can read this tensor now."""
    return native.library() if not is_traced() and type(data) is Tensor and data.is_cpu else None


def address(tensor: Tensor | None, dtype: torch.dtype, entries: int | None = None) -> int | None:
    """For the kernel, which trusts it."""
    if tensor is None:
        return None
    alike = tensor.dtype is dtype and entries in (None, tensor.numel())
    if not (alike and tensor.is_cpu and tensor.is_contiguous()):
        raise ValueError(
            f"A packed matrix holds a {tuple(tensor.shape)} {tensor.dtype} tensor on "
            f"{tensor.device} that does not match its layout; load it again."
        )
    return tensor.data_ptr()

"""The support of a sparse remainder: rising indices into the flattened matrix, in few bits."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...native import storage
from .bits import address, fields_at, kernel_for, packed_fields, set_bits, two_to, unpacked

_WIDEST_BUCKET = 48
_FEW_INDICES = 1 << 12

# Gives the next indices that lie below its argument.
Reader: TypeAlias = Callable[[int], Tensor]


class Gaps(NamedTuple):
    """Each gap to the next index, as the number of its bucket in unary and its rank within that.

    Bucket k holds 2^widths[k] gaps. The widths follow the data, so indices that cluster are cheap.
    """

    widths: Tensor
    buckets: Tensor
    ranks: Tensor

    def indices(self, count: int, size: int) -> Tensor:
        if kernel_for(self.buckets):
            return self.reader(count, size)(size)
        ends = set_bits(unpacked(self.buckets), count)
        bucket = torch.cat([ends[:1], ends[1:] - ends[:-1] - 1])
        sizes = two_to(self.widths.long())
        widths = self.widths.long()[bucket]
        ranks = fields_at(self.ranks, widths.cumsum(0) - widths, widths, _WIDEST_BUCKET)
        return ((sizes.cumsum(0) - sizes)[bucket] + ranks + 1).cumsum(0) - 1

    def reader(self, count: int, size: int) -> Reader:
        library = kernel_for(self.buckets)
        if library is None:
            return _reader(self.indices(count, size))
        job, left = self.struct(), count

        def below(stop: int) -> Tensor:
            nonlocal left
            found = self.buckets.new_empty(max(0, min(left, stop - job.next)), dtype=torch.long)
            job.stop, job.room, job.out = stop, len(found), found.data_ptr()
            storage.call(library, "nmd_decode_gaps", job)
            left -= job.found
            return found.narrow(0, 0, job.found)

        return below

    def struct(self) -> storage.Gaps:
        return storage.Gaps(
            *(address(code, torch.uint8) for code in self), *map(Tensor.numel, self)
        )


class EliasFano(NamedTuple):
    """Planes of low bits, then the high parts in unary; or a bitmap; or nothing, for all entries.

    It takes about 2 + log₂(size / count) bits an index, wherever the indices lie.
    """

    code: Tensor

    def indices(self, count: int, size: int) -> Tensor:
        (low, length), steps = _layout(count, size), torch.arange(count, device=self.code.device)
        if not length:
            return steps
        bits = unpacked(self.code)
        indices = set_bits(bits[low * count :], count)
        if low:
            indices = indices - steps
        for plane in reversed(range(low)):
            indices = 2 * indices + bits[plane * count : (plane + 1) * count]
        return indices

    def reader(self, count: int, size: int) -> Reader:
        return _reader(self.indices(count, size))


Support: TypeAlias = Gaps | EliasFano


def elias_fano_bytes(count: int, size: int) -> int:
    return -(-_layout(count, size)[1] // 8)


def support_bytes(indices: Tensor, size: int) -> int:
    """What ``coded_support`` would take."""
    return _shorter_code(indices, size)[0]


def coded_support(indices: Tensor, size: int) -> Support:
    """Rising int64 ``indices`` below ``size``, in the shorter code."""
    widths = _shorter_code(indices, size)[1]
    if widths is None:
        return EliasFano(_elias_fano(indices, size))
    table, gaps = indices.new_tensor(widths), _gaps(indices)
    ends = (1 << table).cumsum(0)
    bucket = torch.searchsorted(ends, gaps, right=True)
    ranks = gaps - (ends - (1 << table))[bucket]
    unary = packed_fields(1 << bucket, bucket + 1)
    return Gaps(table.to(torch.uint8), unary, packed_fields(ranks, table[bucket]))


def _gaps(indices: Tensor) -> Tensor:
    return indices.diff(prepend=indices.new_full((1,), -1)) - 1


def _shorter_code(indices: Tensor, size: int) -> tuple[int, list[int] | None]:
    """Its bytes; and the buckets' widths, or None for Elias-Fano."""
    plain = elias_fano_bytes(len(indices), size)
    if not plain:
        return 0, None
    gaps, counts = np.unique(_gaps(indices).cpu().numpy(), return_counts=True)
    nbytes, widths = _best_buckets(gaps.tolist(), [0, *np.cumsum(counts).tolist()])
    # The kernel reads only gaps, which is worth a table's few bytes once there are many.
    allowed = plain + (len(widths) + 2) * (len(indices) > _FEW_INDICES)
    return (nbytes, widths) if nbytes <= allowed else (plain, None)


def _best_buckets(gaps: list[int], before: list[int]) -> tuple[int, list[int]]:
    """``before[i]`` gaps are below ``gaps[i]``. Unary suits buckets that take half of the rest."""
    total = before[-1]

    def completed(widths: list[int]) -> tuple[int, list[int]]:
        first = done = unary = ranks = number = 0
        while done < total:
            if number == len(widths):
                middle = gaps[bisect_left(before, done + 0.4 * (total - done)) - 1]
                widths.append(min((middle - first).bit_length(), _WIDEST_BUCKET))
            first += 1 << widths[number]
            inside = before[bisect_left(gaps, first)] - done
            ranks += inside * widths[number]
            number += 1
            done, unary = done + inside, unary + inside * number
        return number + -(-unary // 8) + -(-ranks // 8), widths[:number]

    best = completed([])
    for number in range(8):  # the later ones hold too few gaps to matter
        if number < len(widths := best[1]):
            tried = (widths[number] + change for change in (-1, 1, 2))
            allowed = (width for width in tried if 0 <= width <= _WIDEST_BUCKET)
            best = min([best, *(completed([*widths[:number], width]) for width in allowed)])
    return best


def _elias_fano(indices: Tensor, size: int) -> Tensor:
    count, (low, length) = len(indices), _layout(len(indices), size)
    bits = indices.new_zeros(length)
    for plane in range(low):
        bits[plane * count : (plane + 1) * count] = indices >> plane & 1
    if length:
        ones = (indices >> low) + torch.arange(count, device=bits.device) if low else indices
        bits[low * count + ones] = 1
    return packed_fields(bits, torch.ones_like(bits))


def _layout(count: int, size: int) -> tuple[int, int]:
    """Elias-Fano's low bits of each index, 0 for a bitmap; and its bits in all."""
    if count in (0, size):
        return 0, 0
    if 4 * count > size:
        return 0, size
    low = (size // count).bit_length() - 1
    return low, (low + 1) * count + ((size - 1) >> low)


def _reader(indices: Tensor) -> Reader:
    done = 0

    def below(stop: int) -> Tensor:
        nonlocal done
        first, done = done, int(torch.searchsorted(indices, stop))
        return indices[first:done]

    return below

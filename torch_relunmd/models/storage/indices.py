"""The support of a sparse remainder: rising indices into the flattened matrix, in few bits."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...native import storage
from ...native.storage import ENTRIES_PER_MARK
from .bits import (
    address,
    fields_at,
    kernel_for,
    packed_fields,
    remembered,
    set_bits,
    two_to,
    unpacked,
)

_WIDEST_BUCKET = 48
_FEW_INDICES = 1 << 12

# Gives the next indices that lie below its argument.
Reader: TypeAlias = Callable[[int], Tensor]


class Marks(NamedTuple):
    """Places from which gaps can be read, one before every ``ENTRIES_PER_MARK``-th index."""

    places: Tensor  # (marks, 3): the last index plus one, and the bits read of buckets and of ranks
    bits: int  # the most that the buckets take from one mark to the next
    in_a_row: int  # the most marks from which a row of the matrix has entries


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
        return self._decoded(unpacked(self.buckets), count, 0)

    def as_gaps(self, count: int, size: int) -> Gaps:
        return self

    def marks(self, count: int, columns: int) -> Marks:
        return remembered(self, lambda: self._marks(count, columns))

    def around(self, rows: Tensor, count: int, columns: int) -> tuple[Tensor, Tensor]:
        """For each row, a run of indices that has all of its own; and their numbers in the list.

        Those whose number is ``count`` or more stand for nothing.
        """

        def steps(stop: int) -> Tensor:
            return torch.arange(stop, device=rows.device)

        places, bits, in_a_row = self.marks(count, columns)
        first = torch.searchsorted(places[:, 0].contiguous(), rows * columns, right=True) - 1
        marks = first[:, None] + steps(in_a_row)
        after, bucket_bit, rank_bit = places[marks.clamp(max=len(places) - 1)].split(1, -1)
        unary = fields_at(self.buckets, bucket_bit + steps(bits), rows.new_ones(()), 1)
        numbers = ENTRIES_PER_MARK * first[:, None] + steps(in_a_row * ENTRIES_PER_MARK)
        return (after + self._decoded(unary, ENTRIES_PER_MARK, rank_bit)).flatten(1), numbers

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

    def _decoded(self, unary: Tensor, count: int, rank_bit: Tensor | int) -> Tensor:
        ends, table = set_bits(unary, count), self.widths.long()
        bucket = torch.cat([ends[..., :1], ends[..., 1:] - ends[..., :-1] - 1], -1).clamp(min=0)
        sizes, widths = two_to(table), table[bucket]
        starts = widths.cumsum(-1) - widths + rank_bit
        ranks = fields_at(self.ranks, starts, widths, _WIDEST_BUCKET)
        return ((sizes.cumsum(0) - sizes)[bucket] + ranks + 1).cumsum(-1) - 1

    def _marks(self, count: int, columns: int) -> Marks:
        """One walk through the code, on the host, where it was written."""
        table, buckets, ranks = (code.cpu().numpy() for code in self)
        ones = np.flatnonzero(np.unpackbits(buckets, bitorder="little"))[:count]
        bucket, table = np.diff(ones, prepend=-1) - 1, table.astype(np.int64)
        if len(ones) < count or bucket.max() >= len(table) or table[bucket].sum() > 8 * len(ranks):
            storage.refuse_damage()
        widths, sizes = table[bucket], 1 << table
        starts = widths.cumsum() - widths
        words = np.ndarray(len(ranks) + 1, "<i8", np.pad(ranks, (0, 8)), strides=(1,))
        gaps = (sizes.cumsum() - sizes)[bucket] + (
            words[starts >> 3] >> (starts & 7) & sizes[bucket] - 1
        )
        firsts = np.arange(0, count, ENTRIES_PER_MARK)
        steps = np.stack([np.add.reduceat(s, firsts) for s in (gaps + 1, bucket + 1, widths)], 1)
        places = steps.cumsum(0) - steps
        in_a_row = np.unique(places[:, 0] // columns, return_counts=True)[1].max() + 1
        held = torch.from_numpy(places).to(self.buckets.device)
        return Marks(held, int(steps[:, 1].max()), int(in_a_row))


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

    def as_gaps(self, count: int, size: int) -> Gaps:
        """Only gaps can be read from the middle."""

        def recoded() -> Gaps:
            indices = self.indices(count, size)
            return _as_gaps(indices, _best_buckets(indices)[1])

        return remembered(self, recoded)


Support: TypeAlias = Gaps | EliasFano


def elias_fano_bytes(count: int, size: int) -> int:
    return -(-_layout(count, size)[1] // 8)


def support_bytes(indices: Tensor, size: int) -> int:
    """What ``coded_support`` would take."""
    return _shorter_code(indices, size)[0]


def coded_support(indices: Tensor, size: int) -> Support:
    """Rising int64 ``indices`` below ``size``, in the shorter code."""
    widths = _shorter_code(indices, size)[1]
    return EliasFano(_elias_fano(indices, size)) if widths is None else _as_gaps(indices, widths)


def _as_gaps(indices: Tensor, widths: list[int]) -> Gaps:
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
    nbytes, widths = _best_buckets(indices)
    # The kernel reads only gaps, which is worth a table's few bytes once there are many.
    allowed = plain + (len(widths) + 2) * (len(indices) > _FEW_INDICES)
    return (nbytes, widths) if nbytes <= allowed else (plain, None)


def _best_buckets(indices: Tensor) -> tuple[int, list[int]]:
    """The code's bytes, and the widths. Unary suits buckets that take half of the rest."""
    distinct, counts = np.unique(_gaps(indices).cpu().numpy(), return_counts=True)
    gaps, before = distinct.tolist(), [0, *np.cumsum(counts).tolist()]  # so many are below each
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

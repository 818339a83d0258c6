"""A sparse remainder: how many entries to keep, and in how many bits. Alone, it is top-k."""

from __future__ import annotations

import math
from bisect import bisect_right
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...models.storage.indices import coded_support, support_bytes
from ...models.storage.parts import Parts
from ...models.storage.values import Coded, Numbers
from ..candidates import Candidate, Misses, Precision
from ..rounding.matrices import as_floats, nearest
from ..rounding.scalings import Scaling
from ..rounding.tables import TABLE_BYTES, Array
from ..rounding.widths import distortion

USUAL_WIDTH = 5
_WIDTHS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16)
_GROUP, _ROW = 48, 256
_SIZE_TRIALS = 5
_LEAST_BITS = 2  # of an entry and its index, where the indices cluster


def usual_count(size: int, nbytes: int, precision: Precision, width: int = USUAL_WIDTH) -> int:
    """About how many entries fit, if they lie at random."""
    width = width if precision.rounds else 8 * precision.dtype.itemsize

    def cost(count: int) -> float:
        return count * (width + min(math.log2(size / count) + 1.6, size / count)) / 8

    return bisect_right(range(1, size + 1), float(nbytes), key=cost)


def most_count(size: int, nbytes: int) -> int:
    return max(0, min(size, 8 * nbytes // _LEAST_BITS))


def with_entries(parts: Parts, indices: Tensor, values: Numbers) -> Parts:
    form = parts.form if parts.rank or parts.grid is not None else "sparse"
    support = coded_support(indices, math.prod(parts.shape))
    unused = math.prod(values.shape) - len(indices)
    return parts._replace(form=form, values=values, support=support, unused=unused)


def completed(
    parts: Parts, misses: Misses, nbytes: int, precision: Precision, one_width: bool = False
) -> Candidate:
    """``parts``, with the best remainder that keeps the whole within ``nbytes``."""
    chooser = _Chooser(misses, math.prod(parts.shape), nbytes - parts.nbytes, precision.dtype)
    best = chooser.best() if precision.rounds else chooser.as_floats()
    if best.coded is not None and not one_width:
        best = chooser.in_rows(best)
    if not best.count:
        return Candidate(parts, best.loss)
    indices, values, _ = chooser.kept(best.count)
    stored: Numbers = values.to(precision.dtype)
    if best.coded is not None:
        stored = best.coded.rounding(_as_rows(values, best.coded.shape[0]))
    return Candidate(with_entries(parts, indices, stored), chooser.loss(best.count, stored))


def estimated_losses(squares: Tensor, size: int, sizes: list[int], precision: Precision) -> Array:
    """From the rising ``squares`` of the entries, as if those lay at random."""
    dropped = np.append(0, squares.cumsum(0).numpy())[::-1]
    counts = np.geomspace(1, max(1, len(squares)), 200).round().clip(max=len(squares))
    index_bits = np.minimum(np.log2(size / counts.clip(1)) + 1.6, size / counts.clip(1))
    found = []
    for width in _WIDTHS[1:] if precision.rounds else [8 * precision.dtype.itemsize]:
        spent = np.append(0, np.maximum.accumulate(counts * (width + index_bits) / 8))
        lost = dropped[np.interp(sizes, spent, np.append(0, counts)).astype(int)]
        found.append(lost + (dropped[0] - lost) * distortion(width + 0.5) * precision.rounds)
    return np.min(found, axis=0)  # type: ignore[no-any-return]


def rounded_values(values: Tensor, nbytes: int, dtype: torch.dtype) -> Numbers | None:
    """Flat ``values`` within ``nbytes``."""
    if len(values) * dtype.itemsize <= nbytes:
        return values.to(dtype)
    ones = values.new_ones(1, 1)
    tried = (nearest(values[None], Scaling(table=t), nbytes, dtype, ones) for t in (True, False))
    best = min(filter(None, tried), key=lambda own: own[1], default=None)
    return None if best is None else best[0].rounding(values[None])


def _as_rows(flat: Tensor, rows: int) -> Tensor:
    return pad(flat, (0, -len(flat) % rows)).view(rows, -1)


class _Choice(NamedTuple):
    loss: float
    count: int  # type: ignore[assignment]
    coded: Coded | None = None


class _Chooser:
    def __init__(self, misses: Misses, size: int, nbytes: int, dtype: torch.dtype) -> None:
        self._misses, self._size, self._nbytes, self._dtype = misses, size, nbytes, dtype
        self._weights = torch.ones_like(misses.values) if misses.weights is None else misses.weights
        gains = misses.values.square() * self._weights if misses.gains is None else misses.gains
        own = gains.cpu().numpy()
        order = np.argsort(-own)
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        self._ranks = torch.from_numpy(ranks).to(gains.device)
        self._left_out = np.append(np.cumsum(own[order[::-1]], dtype=np.float64)[::-1], 0)
        self._most = int(np.count_nonzero(own))
        self._index_bits = 6.0
        self._index_bytes = cache(lambda count: support_bytes(self.kept(count)[0], size))

    def kept(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """The indices, values and weights of the ``count`` that gain most."""
        kept = (self._ranks < count).nonzero()[:, 0]
        return self._misses.indices[kept], self._misses.values[kept], self._weights[kept]

    def loss(self, count: int, stored: Numbers) -> float:
        _, values, weights = self.kept(count)
        miss = as_floats(stored, values.dtype).flatten()[:count] - values
        return self.dropped(count) + float((miss.square_() * weights).sum())

    def dropped(self, count: int) -> float:
        return self._misses.rest + float(self._left_out[count])

    def as_floats(self) -> _Choice:
        count = self._most_entries(8 * self._dtype.itemsize, 0)
        return _Choice(self.loss(count, self.kept(count)[1].to(self._dtype)), count)

    def best(self) -> _Choice:
        """Walk to the best width; then see whether another scaling does better there."""
        floats = self.as_floats()
        if floats.count == self._most:
            return floats
        at = cache(lambda number, scaling: self._coded(_WIDTHS[number], scaling))
        here, best = _WIDTHS.index(USUAL_WIDTH), floats
        few = self._nbytes < 40 * TABLE_BYTES
        for scaling in Scaling(), Scaling(table=False) if few else Scaling(group=_GROUP):
            for step in 1, -1:
                while 0 <= here + step < len(_WIDTHS):
                    if at(here + step, scaling).loss >= at(here, scaling).loss:
                        break
                    here += step
            best = min(best, at(here, scaling), key=lambda own: own.loss)
        return best

    def in_rows(self, best: _Choice) -> _Choice:
        """Rows of different widths can use what one whole width leaves over."""
        room, count = self._nbytes - self._index_bytes(best.count), best.count
        if count < 2 * _ROW or best.loss < 1.05 * self.dropped(count):
            return best
        values, weights = (_as_rows(own, -(-count // _ROW)) for own in self.kept(count)[1:])
        for scaling in Scaling(widths=True), Scaling(rows=True, widths=True):
            found = nearest(values, scaling, room, self._dtype, weights)
            if found is not None and self.dropped(count) + found[1] < best.loss:
                best = _Choice(self.dropped(count) + found[1], count, found[0])
        return best

    def _coded(self, width: int, scaling: Scaling) -> _Choice:
        fixed = self._dtype.itemsize + TABLE_BYTES * scaling.table + 2 * bool(scaling.group)
        count = self._most_entries(width + (16 / scaling.group if scaling.group else 0), fixed)
        if not count:
            return _Choice(self.dropped(0), 0)
        _, values, weights = self.kept(count)
        room = self._nbytes - self._index_bytes(count)
        found = nearest(values[None], scaling, room, self._dtype, weights[None])
        assert found is not None
        return _Choice(self.dropped(count) + found[1], count, found[0])

    def _most_entries(self, bits: float, fixed: int) -> int:
        """The indices' size depends on which they are, so measure it and correct the count."""
        if self._most == self._size and fixed + math.ceil(self._size * bits / 8) <= self._nbytes:
            return self._size  # needs no indices, so it can cost less than fewer entries
        fitting, failing = 0, self._most + 1
        count = int(8 * (self._nbytes - fixed) / max(bits + self._index_bits, 0.5))
        for trial in range(64):
            if failing - fitting <= 1 or (trial >= _SIZE_TRIALS and fitting):
                break
            count = min(max(count, fitting + 1), failing - 1)
            left = self._nbytes - fixed - math.ceil(count * bits / 8) - self._index_bytes(count)
            fitting, failing = (count, failing) if left >= 0 else (fitting, count)
            self._index_bits = 8 * self._index_bytes(count) / count
            if 0 <= left <= self._nbytes // 1000:
                break
            # One more index costs less than the mean, since the others' gaps shrink.
            further = 8 * (left - self._nbytes // 2000) / (bits + max(0.5, self._index_bits - 1))
            count += math.floor(further * (1 + max(0, trial - 2)))
        return fitting

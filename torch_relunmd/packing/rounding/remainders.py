"""A sparse remainder: how many entries to keep, and in how many bits."""

from __future__ import annotations

import math
from bisect import bisect_right
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...models.storage.indices import coded_support, support_bytes
from ...models.storage.parts import Parts
from ...models.storage.values import Coded, Numbers, as_floats
from ..candidates import Candidate, Misses, Precision
from .scalings import Scaling, best_coding
from .tables import FEW_BYTES, TABLE_BYTES

USUAL_WIDTH = 5
WIDTHS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16)
_GROUP, _ROW = 48, 256
_SIZE_TRIALS = 5
_LEAST_BITS = 2  # of an entry and its index, where the indices cluster


def index_bits(count: Any, size: int) -> Any:
    """About what each of ``count`` indices takes, if they lie at random."""
    return np.minimum(np.log2(size / count) + 1.6, size / count)


def usual_count(size: int, nbytes: int, precision: Precision, width: int = USUAL_WIDTH) -> int:
    """About how many entries fit."""

    def cost(count: int) -> float:
        return float(count * (precision.bits(width) + index_bits(count, size)) / 8)

    return bisect_right(range(1, size + 1), float(nbytes), key=cost)


def most_count(size: int, nbytes: int) -> int:
    return max(0, min(size, 8 * nbytes // _LEAST_BITS))


def with_entries(parts: Parts, indices: Tensor, values: Numbers) -> Parts:
    form = parts.form if parts.rank or parts.grid is not None else "sparse"
    support = coded_support(indices, math.prod(parts.shape))
    unused = math.prod(values.shape) - len(indices)
    return parts._replace(form=form, values=values, support=support, unused=unused)


def with_remainder(
    parts: Parts, misses: Misses, nbytes: int, precision: Precision, one_width: bool = False
) -> Candidate:
    """``parts``, with those of the ``misses`` that do most within ``nbytes``."""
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


def rounded_values(values: Tensor, nbytes: int, dtype: torch.dtype) -> Numbers:
    """All the flat ``values``, within ``nbytes``."""
    if len(values) * dtype.itemsize <= nbytes:
        return values.to(dtype)
    scalings = Scaling(), Scaling(table=False)
    coding = best_coding(values[None], scalings, nbytes, dtype, values.new_ones(1, 1))
    assert coding is not None
    return coding.coded.rounding(values[None])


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
        sizes = gains.cpu().numpy()
        order = np.argsort(-sizes)
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        self._ranks = torch.from_numpy(ranks).to(gains.device)
        self._left_out = np.append(np.cumsum(sizes[order[::-1]], dtype=np.float64)[::-1], 0)
        self._most = int(np.count_nonzero(sizes))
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
        count = self._most_entries(8 * self._dtype.itemsize, 0, self._most)
        return _Choice(self.loss(count, self.kept(count)[1].to(self._dtype)), count)

    def best(self) -> _Choice:
        """Walk to the best width; then see whether another scaling does better there."""
        floats = self.as_floats()
        if floats.count == self._most:
            return floats
        at = cache(lambda number, scaling: self._coded(WIDTHS[number], scaling))
        here, best = WIDTHS.index(USUAL_WIDTH), floats
        few = self._nbytes < FEW_BYTES
        for scaling in Scaling(), Scaling(table=False) if few else Scaling(group=_GROUP):
            for step in 1, -1:
                while 0 <= here + step < len(WIDTHS):
                    if at(here + step, scaling).loss >= at(here, scaling).loss:
                        break
                    here += step
            best = min(best, at(here, scaling), key=lambda choice: choice.loss)
        return best

    def in_rows(self, best: _Choice) -> _Choice:
        """Rows of different widths can use what one whole width leaves over."""
        room, count = self._nbytes - self._index_bytes(best.count), best.count
        if count < 2 * _ROW or best.loss < 1.05 * self.dropped(count):
            return best
        values, weights = (_as_rows(flat, -(-count // _ROW)) for flat in self.kept(count)[1:])
        scalings = Scaling(widths=True), Scaling(rows=True, widths=True)
        coding = best_coding(values, scalings, room, self._dtype, weights)
        if coding and self.dropped(count) + coding.loss < best.loss:
            return _Choice(self.dropped(count) + coding.loss, count, coding.coded)
        return best

    def _coded(self, width: int, scaling: Scaling) -> _Choice:
        fixed = self._dtype.itemsize + TABLE_BYTES * scaling.table + 2 * bool(scaling.group)
        bits = width + (16 / scaling.group if scaling.group else 0)
        counts = {self._most_entries(bits, fixed, self._most)}
        if self._size in counts and width <= 2:  # beside so few levels, one more at zero may pay
            counts.add(self._most_entries(bits, fixed, self._size - 1))
        choices = []
        for count in counts - {0}:
            _, values, weights = self.kept(count)
            room = self._nbytes - self._index_bytes(count)
            coding = best_coding(values[None], [scaling], room, self._dtype, weights[None])
            assert coding is not None
            choices.append(_Choice(self.dropped(count) + coding.loss, count, coding.coded))
        return min(choices, key=lambda choice: choice.loss, default=_Choice(self.dropped(0), 0))

    def _most_entries(self, bits: float, fixed: int, most: int) -> int:
        """The indices' size depends on which they are, so measure it and correct the count."""
        if most == self._size and fixed + math.ceil(most * bits / 8) <= self._nbytes:
            return most  # needs no indices, so it can cost less than fewer entries
        fitting, failing = 0, most + 1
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

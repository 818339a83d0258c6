"""Pack an attention map without a search: one form, whose sizes are predicted and not tried."""

from __future__ import annotations

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ..linalg import exact_arithmetic, keep_freed_memory
from ..models import PackedMatrix
from ..models.storage.indices import support_bytes
from ..models.storage.parts import Parts
from .candidates import Candidate, Precision, lowest
from .forms.softmax import TOTALS_DIFFER, Remainders, fitted_factors
from .rounding.remainders import WIDTHS, rounded_values, usual_count, with_entries
from .rounding.tables import FEW_BYTES, TABLE_BYTES, rounding_noises

_PRECISION = Precision(torch.float16)
_PROBE_WIDTH, _LEAST_GAIN, _CLEARLY_LOWER = 8, 1e-37, 0.7


def quickly_packed(X: Tensor, nbytes: int) -> PackedMatrix | None:
    """Of a float32 matrix on the CPU. None unless each row is a distribution, or is empty.

    None too within few bytes, where a search gains much and costs little.
    """
    totals = X.sum(1)
    is_full = (totals - 1).abs() < TOTALS_DIFFER
    if nbytes < FEW_BYTES or not (is_full | (totals == 0)).all() or X.min() < 0:
        return None
    keep_freed_memory()
    with exact_arithmetic(X.device):
        parts = _fitted(X, nbytes, bool(is_full.all())).parts
        return PackedMatrix._from_parts(parts, X.dtype, X.device, trainable=False)


def _fitted(X: Tensor, nbytes: int, is_full: bool) -> Candidate:
    """A softmax cannot give an empty row, so a map that has one gets a remainder alone."""
    values, best = X.flatten(), None
    if is_full and np.count_nonzero(X.numpy()) > usual_count(X.numel(), nbytes, _PRECISION, 16):
        if found := fitted_factors(X, not X.triu(1).sum(), nbytes, _PRECISION, rounds=0):
            best = _with_remainder(found[0], values, found[1], nbytes)
        if best and best.loss < _CLEARLY_LOWER * Remainders(X, _PRECISION).losses(nbytes, 1).min():
            return best
    nothing = Parts((len(X), X.shape[1]), "sparse")
    return lowest(_with_remainder(nothing, values, values**2, nbytes), best)


def _with_remainder(parts: Parts, values: Tensor, gains: Tensor, nbytes: int) -> Candidate:
    """One trial shows what an index costs, and what rounding loses. The width follows from that."""
    size, fixed = len(values), TABLE_BYTES + _PRECISION.dtype.itemsize
    room, rising = nbytes - parts.nbytes - fixed, np.sort(gains.numpy())
    if room <= 0 or rising[-1] < _LEAST_GAIN:
        return Candidate(parts, float(rising.sum()))
    candidates = np.flatnonzero(gains.numpy() >= max(rising[-2 * room :][0], _LEAST_GAIN))
    candidates = candidates[np.argsort(-gains.numpy()[candidates])]
    rest, chosen = np.split(rising, [size - len(candidates)])
    dropped = np.append(rest.sum(), chosen).cumsum(dtype=np.float64)[::-1]

    def kept(count: int) -> Tensor:
        return torch.from_numpy(np.sort(candidates[:count]))

    probed = kept(max(1, usual_count(size, room, _PRECISION, _PROBE_WIDTH)))
    index_bits = 8 * support_bytes(probed, size) / len(probed)
    noise = rounding_noises(np.sort(values[probed].numpy()))[-1] / len(probed)
    widths = np.array(WIDTHS[2:])
    counts = (8 * room / (widths + index_bits)).astype(int).clip(max=len(candidates))
    best = np.argmin(dropped[counts] + noise * counts * 4.0**-widths)
    width, count = int(widths[best]), int(counts[best])
    for trial in itertools.count():  # the indices' size depends on which they are
        left = room - support_bytes(indices := kept(count), size)
        spare = left - math.ceil(count * width / 8)
        if spare >= 0 and (trial or spare < room / 200):
            break
        further = 8 * (spare - room / 1000) / (width + max(index_bits - 1, 0.5))
        count = min(max(0, count + math.floor(further)), len(candidates))
    if count:
        stored = rounded_values(values[indices], left + fixed, _PRECISION.dtype)
        parts = with_entries(parts, indices, stored)
    return Candidate(parts, dropped[count] + noise * count * 4.0**-width)

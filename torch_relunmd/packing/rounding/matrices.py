"""Round a whole matrix within a number of bytes, by the scaling that serves it best."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from ...models.storage.values import Coded, Numbers
from .feedback import factored, swept_terms
from .scalings import Scaling, planned
from .tables import TABLE_BYTES
from .widths import row_losses

# Gives the codes for a matrix, with each error passed on.
Sweep: TypeAlias = Callable[[Tensor, Coded], Tensor]

_TRIAL_ENTRIES, _LEAST_TRIAL_ROWS = 1 << 16, 96
_FEW_BYTES = 40 * TABLE_BYTES  # below this, a table may cost more than it gives
_PLAIN_GROUPS = 32, 64, 128, 256
_TERM_DAMPING = 3e-3


def grid_scalings(nbytes: int) -> list[Scaling]:
    full = Scaling(rows=True, widths=True)
    found = [full, full._replace(columns=True), full._replace(columns=True, group=64)]
    found += [Scaling(), Scaling(widths=True)]
    return found + [own._replace(table=False) for own in found if nbytes < 4 * _FEW_BYTES]


def plain_scalings(columns: int) -> list[Scaling]:
    return [Scaling.plain(group) for group in {min(g, columns) for g in (*_PLAIN_GROUPS, columns)}]


def nearest(
    M: Tensor, scaling: Scaling, nbytes: int, dtype: torch.dtype, weights: Tensor
) -> tuple[Coded, float] | None:
    """All but the codes, and the loss if each entry is rounded to nearest."""
    found = planned(M, scaling, nbytes, dtype, row_losses((M * M * weights).sum(1)), weights)
    if found is None or not math.isnan(found[1]):
        return found
    coded = found[0]
    miss = coded.spread(coded.nearest(M)[1]) * coded.row_scales() - M
    return coded, float((miss.square_() * weights).sum())


def ranked(
    M: Tensor, scalings: Iterable[Scaling], nbytes: int, dtype: torch.dtype, weights: Tensor
) -> list[tuple[float, Scaling]]:
    """Those that fit, the best first, with their losses as a trial on some rows suggests."""
    (m, n), found = M.shape, []
    stride = max(1, m // max(_LEAST_TRIAL_ROWS, _TRIAL_ENTRIES // n)) | 1
    rows = M[::stride]
    for scaling in scalings:
        # The trial's codes get the bits that those of the whole would.
        codes = (nbytes - scaling.overhead((m, n), dtype)) * len(rows) // m
        own = codes + scaling.overhead((len(rows), n), dtype)
        if (tried := nearest(rows, scaling, own, dtype, weights[::stride])) is not None:
            found.append((tried[1] * m / len(rows), scaling))
    return sorted(own for own in found if math.isfinite(own[0]))


def term_weights(hessians: Tensor) -> tuple[Tensor, Sweep]:
    """From the (k, r, r) Hessians of a factor's columns: its errors' weights, and its sweep."""
    hessians = hessians.clone()
    diagonals = hessians.diagonal(dim1=1, dim2=2)
    diagonals += _TERM_DAMPING * diagonals.mean(1, keepdim=True)
    mixing, weights = factored(hessians)
    return weights.T, partial(swept_terms, mixing=mixing)


def rounded_factor(
    F: Tensor, nbytes: int, dtype: torch.dtype, weights: Tensor, sweep: Sweep | None = None
) -> Numbers | None:
    """A factor (terms, k): as floats if they fit, else coded with a scale for each term."""
    if F.numel() * dtype.itemsize <= nbytes:
        return F.to(dtype)
    scalings = [Scaling(rows=True, widths=True)]
    if nbytes < 4 * _FEW_BYTES:
        scalings += [scalings[0]._replace(table=False), Scaling(rows=True), Scaling(table=False)]
    # An entry that counts for nothing now may do so after rounding, so it sets scales too.
    weights = weights + 1e-3 * weights.mean(1, keepdim=True) + 1e-30
    energy = weights.expand_as(F).sum(1) * F.square().mean(1)
    tried = []
    for scaling in scalings:
        if found := planned(F, scaling, nbytes, dtype, row_losses(energy), weights):
            coded = found[0]
            miss = coded.spread(coded.nearest(F)[1]) * coded.row_scales() - F
            tried.append((float((miss.square_() * weights).sum()), coded))
    if not tried:
        return None
    coded = min(tried, key=lambda own: own[0])[1]
    return coded.rounding(F) if sweep is None else coded.holding(sweep(F, coded))


def as_floats(numbers: Numbers, dtype: torch.dtype) -> Tensor:
    return numbers.decoded(dtype) if isinstance(numbers, Coded) else numbers.to(dtype)


def as_left_factor(terms: Numbers) -> Numbers:
    """Floats are kept as (m, r), and codes as (r, m)."""
    return terms if isinstance(terms, Coded) else terms.T

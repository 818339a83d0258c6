"""Hide a random share of a matrix's entries, to judge a model by what it was not shown."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..models import FactorModel
from ..target import Mask, Matrix, SparseRows, Target

# Zeros are sampled, so that memory follows the nonzeros; a small matrix gives its full share.
_LEAST_ZEROS = 1 << 16
_ENTRIES_AT_ONCE = 1 << 14


@dataclass(frozen=True, kw_only=True)
class HeldOut:
    """Entries that ``rest`` does not know. One sampled zero weighs as many as it stands for."""

    rest: Target
    rows: Tensor
    columns: Tensor
    values: Tensor
    weights: Tensor

    def error(self, model: FactorModel) -> float:
        """The relative error on these entries; the absolute one, if all are zero."""
        pieces = (own.split(_ENTRIES_AT_ONCE) for own in (self.rows, self.columns))
        with torch.no_grad():
            guesses = torch.cat([model.entries(i, j) for i, j in zip(*pieces, strict=True)])
        misses, values = (guesses - self.values) / self.rest.scale, self.values / self.rest.scale
        missed, whole = (float(own.square().dot(self.weights)) for own in (misses, values))
        return math.sqrt(missed / (whole or self.rest.scale**-2))


def hold_out(
    X: Matrix, share: float, generator: torch.Generator, symmetric: bool = False, **options: Any
) -> HeldOut:
    """``options`` go to ``Target``. If ``symmetric``, an entry hides with its mirror image."""
    target = Target(X, **options)
    (m, n), mask, device = target.shape, target.mask, target.device

    def eligible(places: Tensor) -> Tensor:
        return places // n < places % n if symmetric else torch.ones_like(places, dtype=torch.bool)

    def sample(population: Tensor, count: int) -> Tensor:
        order = torch.randperm(len(population), generator=generator, device="cpu")
        return population[order[:count].to(device)]

    filled = target.nonzeros.flat_index()
    listed = filled[:0] if mask is None else mask.entries.flat_index()
    lists_known = mask is not None and mask.lists_known
    candidates = eligible(filled).nonzero()[:, 0]
    chosen = sample(candidates, math.ceil(share * len(candidates)))
    most_zeros = max(len(filled), _LEAST_ZEROS)
    if lists_known:
        known_zeros = listed[eligible(listed) & ~torch.isin(listed, filled)]
        zero_count = len(known_zeros)
        zeros = sample(known_zeros, min(round(share * zero_count), most_zeros))
    else:
        size = n * (n - 1) // 2 if symmetric else m * n
        zero_count = size - len(candidates) - int(eligible(listed).sum())
        draws = math.ceil(m * n * min(-math.log1p(-share), most_zeros / max(zero_count, 1)))
        zeros = (
            torch.randint(m * n, (draws,), generator=generator, device="cpu").to(device).unique()
        )
        zeros = zeros[eligible(zeros) & ~torch.isin(zeros, torch.cat([filled, listed]))]
    places = torch.cat([filled[chosen], zeros])
    rows, columns = places // n, places % n
    hidden = torch.cat([places, columns * n + rows]) if symmetric else places
    marked = listed[~torch.isin(listed, hidden)] if lists_known else torch.cat([listed, hidden])
    marked = marked.sort().values
    ones = torch.ones_like(marked, dtype=torch.float32)
    rest = Mask(SparseRows.from_sorted((m, n), marked // n, marked % n, ones), lists_known)
    values = target.nonzeros.values[chosen] * target.scale
    rate = len(chosen) / len(candidates) if len(candidates) else share
    weight = rate * zero_count / max(len(zeros), 1)
    options["mask"] = rest
    return HeldOut(
        rest=Target(X, **options),
        rows=rows,
        columns=columns,
        values=torch.cat([values, values.new_zeros(len(zeros))]),
        weights=torch.cat([torch.ones_like(values), values.new_full((len(zeros),), weight)]),
    )

"""Hide a random share of a matrix's entries, to judge a model by what it was not shown."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels import Factors, Objective
from ..linalg import exact_arithmetic, thin_product
from ..models import FactorModel
from ..target import Mask, SparseRows, Target

SHARE = 0.1
# Zeros are sampled, so that memory follows the nonzeros; a small matrix gives its full share.
_LEAST_ZEROS = 1 << 16
_ENTRIES_AT_ONCE = 1 << 13
# At most so many links are ranked, each among so many columns; and so many at a time.
_MOST_LINKS, _MOST_RIVALS, _LINKS_AT_ONCE = 1 << 14, 1 << 11, 1 << 8
_NEARLY_ALL = 0.99  # lists of links tend to name a few twice


@dataclass(frozen=True, kw_only=True)
class HeldOut:
    """Entries that ``rest`` does not know. One sampled zero counts as many as it stands for."""

    rest: Target
    rows: Tensor
    columns: Tensor
    values: Tensor  # in scaled units
    counts: Tensor
    weights: Tensor | None

    def error(self, model: FactorModel) -> float:
        """The relative error on these entries; the absolute one, if all are zero."""
        with exact_arithmetic(self.rest.device):
            squares = model._objective.squared().scaled_for(self.rest)
            missed = self._total(model._scaled(self.rest), squares, None)
            whole = float(self.values.square().sum())
        return math.sqrt(missed / whole) if whole else math.sqrt(missed) * self.rest.scale

    def badness(self, theta: Factors, objective: Objective) -> float:
        """The root of the loss that the fit lowers, on these entries. All in scaled units."""
        return math.sqrt(max(self._total(theta, objective, self.weights), 0.0))

    def _total(self, theta: Factors, objective: Objective, weights: Tensor | None) -> float:
        latent = objective.link.latent(_products(theta, self.rows, self.columns), theta.offset)
        costs = objective.costs(latent, theta.offset, self.values, weights).true
        return self.rest.shards.total(float(costs.dot(self.counts)))


@dataclass(frozen=True, kw_only=True)
class HeldOutLinks:
    """Nonzeros that ``rest`` takes for zeros, as it does the links that are really missing."""

    rest: Target
    rows: Tensor
    columns: Tensor
    rivals: Tensor  # a sample of the columns
    is_graph: bool

    def badness(self, theta: Factors, objective: Objective) -> float:
        """How far down its row's zeros a link is ranked.

        For an undirected graph that is the mean share of them that beat it, one minus the AUC.
        Else it is the geometric mean, since only the top of a list of recommendations is read.
        """
        scores, H = _products(theta, self.rows, self.columns), theta.H[:, self.rivals]
        nonzeros, count = self.rest.nonzeros, len(self.rivals)
        place_of = self.rivals.new_full((nonzeros.shape[1],), count)
        place_of[self.rivals] = torch.arange(count, device=place_of.device)
        beaten = [scores[:0]]
        for first in range(0, len(scores), _LINKS_AT_ONCE):
            part = slice(first, first + _LINKS_AT_ONCE)
            seen = nonzeros.take_rows(self.rows[part])
            places = place_of[seen.columns]
            is_rival = places < count
            gaps = thin_product(theta.W[self.rows[part]], H).sub_(scores[part, None])
            gaps[seen.rows()[is_rival], places[is_rival]] = -1
            beaten.append((gaps.sign_().sum(1) + count) / 2)  # a tie counts half
        shares = (torch.cat(beaten) + 1) / count
        total = float((shares if self.is_graph else shares.log()).sum())
        total, links = self.rest.shards.totals(total, len(shares))
        return total / links if self.is_graph else math.exp(total / links)


def holds_links(target: Target) -> bool:
    """Whether X is a matrix of zeros and ones, in whatever unit."""
    values, shards = target.nonzeros.values, target.shards
    if target.signed or not 0 < target.density < 1:
        return False
    alike = (values / target.median() - 1).abs() < 1e-3
    return shards.total(int(alike.count_nonzero())) >= _NEARLY_ALL * target.nnz


def is_symmetric(target: Target) -> bool:
    try:
        return bool(target.symmetric_parts)
    except ValueError:
        return False


def hold_out(
    target: Target, share: float, generator: torch.Generator, symmetric: bool = False
) -> HeldOut:
    """If ``symmetric``, an entry hides with its mirror image."""
    (m, n), mask, nonzeros = target.shape, target.mask, target.nonzeros
    filled = nonzeros.flat_index()
    listed = filled[:0] if mask is None else mask.entries.flat_index()
    lists_known = mask is not None and mask.lists_known
    candidates = _eligible(filled, n, symmetric).nonzero()[:, 0]
    chosen = _sample(candidates, math.ceil(share * len(candidates)), generator).sort().values
    most_zeros = max(len(filled), _LEAST_ZEROS)
    if lists_known:
        known_zeros = listed[_eligible(listed, n, symmetric) & ~_among(listed, filled)]
        zero_count = len(known_zeros)
        zeros = _sample(known_zeros, min(round(share * zero_count), most_zeros), generator)
    else:
        size = n * (n - 1) // 2 if symmetric else m * n
        zero_count = size - len(candidates) - int(_eligible(listed, n, symmetric).sum())
        draws = math.ceil(m * n * min(-math.log1p(-share), most_zeros / max(zero_count, 1)))
        zeros = torch.randint(m * n, (draws,), generator=generator, device="cpu").unique()
        zeros = zeros.to(target.device)
        zeros = zeros[
            _eligible(zeros, n, symmetric) & ~_among(zeros, filled) & ~_among(zeros, listed)
        ]
    places = torch.cat([filled[chosen], zeros])
    hidden = _mirrored(places, n, symmetric)
    marked = listed[~_among(listed, hidden)] if lists_known else hidden
    if len(listed) and not lists_known:
        marked = torch.cat([listed, hidden]).sort().values
    ones = torch.ones_like(marked, dtype=torch.float32)
    rest = Mask(SparseRows.from_sorted((m, n), marked // n, marked % n, ones), lists_known)
    rate = len(chosen) / len(candidates) if len(candidates) else share
    stands_for = rate * zero_count / max(len(zeros), 1)
    (values, weights), pad, room = (
        nonzeros.values_at(chosen),
        torch.nn.functional.pad,
        (0, len(zeros)),
    )
    return HeldOut(
        rest=target.reduced_to(~_among(filled, hidden), rest),
        rows=places // n,
        columns=places % n,
        values=pad(values, room),
        counts=pad(torch.ones_like(values), room, value=stands_for),
        weights=None if weights is None else pad(weights, room),
    )


def hold_out_links(
    target: Target, share: float, generator: torch.Generator, symmetric: bool
) -> HeldOutLinks:
    n, filled = target.shape[1], target.nonzeros.flat_index()
    candidates = filled[_eligible(filled, n, symmetric)]
    chosen = _sample(candidates, math.ceil(share * len(candidates)), generator)
    hidden = _mirrored(chosen, n, symmetric)
    ranked = _sample(hidden, _MOST_LINKS, generator)
    return HeldOutLinks(
        rest=target.reduced_to(~_among(filled, hidden), target.mask),
        rows=ranked // n,
        columns=ranked % n,
        rivals=_sample(torch.arange(n, device=target.device), _MOST_RIVALS, generator),
        is_graph=symmetric,
    )


def _products(theta: Factors, rows: Tensor, columns: Tensor) -> Tensor:
    W, Ht = theta.W, theta.H.T.contiguous()
    pieces = zip(rows.split(_ENTRIES_AT_ONCE), columns.split(_ENTRIES_AT_ONCE), strict=True)
    return torch.cat([W.index_select(0, i).mul_(Ht.index_select(0, j)).sum(1) for i, j in pieces])


def _eligible(places: Tensor, n: int, symmetric: bool) -> Tensor:
    return places // n < places % n if symmetric else torch.ones_like(places, dtype=torch.bool)


def _mirrored(places: Tensor, n: int, symmetric: bool) -> Tensor:
    """In rising order; if ``symmetric``, with their mirror images."""
    return (
        (torch.cat([places, places % n * n + places // n]) if symmetric else places).sort().values
    )


def _among(places: Tensor, rising: Tensor) -> Tensor:
    return (
        torch.nn.functional.pad(rising, (0, 1), value=-1)[torch.searchsorted(rising, places)]
        == places
    )


def _sample(population: Tensor, count: int, generator: torch.Generator) -> Tensor:
    order = torch.randperm(len(population), generator=generator, device="cpu")
    return population[order[:count].to(population.device)]

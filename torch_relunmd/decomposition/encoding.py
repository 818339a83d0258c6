"""Rows of W for new data, with H fixed.

Each row is a small problem of its own, with local minima: it may give up on some positive entries
to keep others. A fit moves H until its rows sit in narrow valleys that descent from zero misses. So
the model's own rows of W compete, as starts, with what that descent finds.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..kernels import row_blocks
from ..linalg import exact_arithmetic
from ..models import FactorModel, ReLUNMD, SignedNMD
from ..native import sharing_cores
from ..optim import ScaledLBFGS
from ..target import Matrix, Target, as_target
from .loop import run
from .result import Fit, uninterrupted
from .stopping import Limits

# The search among the model's rows may always take this many multiplications, a second or so;
# beyond that, as many as this number of passes, which is less than a descent takes.
_FREE_WORK, _PASSES = 1 << 32, 100
_BLOCK_ENTRIES = 1 << 20
# With H fixed, the solver's 80 steps of annealing can end above their start. Only from here on are
# the last two thirds of the steps, by which a stall is judged, all beyond them.
_LEAST_STEPS = 240


def encode(
    model: FactorModel,
    rows: Matrix | Target,
    mask: Matrix | None,
    weights: Matrix | None,
    l2: float,
    limits: Limits,
) -> Tensor:
    H = model._factors()[1]
    with sharing_cores(), exact_arithmetic(H.device):
        dtype = torch.promote_types(H.dtype, torch.float32)
        target = as_target(rows, mask, dtype, H.device, signed=model._signed, weights=weights)
        if target.shape[1] != H.shape[1]:
            raise ValueError(
                f"The model has {H.shape[1]} columns, but the new rows have {target.shape[1]}."
            )
        limits = replace(limits, least_steps=_LEAST_STEPS)
        if not limits.has_budget:
            limits = replace(limits, negligible=3 * limits.tol)
        zeros = H.new_zeros(target.shape[0], len(H), dtype=target.dtype)
        fit = _descend(model, target, zeros, l2, limits)
        codes = fit.model._factors()[0].detach()
        better = _Search(model, target, l2).improved(codes)
        if target.shards.any(not torch.equal(better, codes)):
            if limits.max_iter is not None:
                limits = replace(limits, max_iter=limits.max_iter - fit.n_iter)
            codes = _descend(model, target, better, l2, limits).model._factors()[0].detach()
        return codes.to(H.dtype)


def _descend(model: FactorModel, target: Target, codes: Tensor, l2: float, limits: Limits) -> Fit:
    kind = SignedNMD if model._signed else ReLUNMD
    coder = kind.from_factors(codes, model._factors()[1], offset=float(model.offset))
    coder._adopt(model._objective).H.requires_grad_(False)
    solver = ScaledLBFGS(coder, target, l2=l2)
    return uninterrupted(run(solver, coder._scaled(target), limits, progress=False))


class _Search:
    """Finds, for each new row, the row of the model's W that gives it best."""

    def __init__(self, model: FactorModel, target: Target, l2: float) -> None:
        self._target, self._l2 = target, l2 / target.scale
        self._W, self._H, offset = model._scaled(target)
        self._offset = self._W.new_tensor(offset)
        self._objective = model._objective.scaled_for(target)

    def improved(self, codes: Tensor) -> Tensor:
        """``codes``, with each that a row of W beats replaced by that row."""
        target, (rank, n), root = self._target, self._H.shape, self._target.scale**0.5
        work = max(_FREE_WORK, _PASSES * target.known_entries * rank)
        if len(codes) * n * rank > work:  # so few entries are known that whole rows are too dear
            return codes
        stored = len(target.nonzeros.values) + len(
            target.mask.entries.values if target.mask else ()
        )
        count = max(1, work // (n * rank + stored + len(codes)))
        candidates = [codes / root, self._nearest(self._W[:: -(-len(self._W) // count)])]
        if len(self._W) == len(codes):  # perhaps the very rows that it was fitted to
            candidates.append(self._W)
        losses = torch.stack([self._losses(own) for own in candidates]).nan_to_num_(torch.inf)
        each = torch.arange(len(codes), device=codes.device)
        chosen: Tensor = torch.stack(candidates)[losses.argmin(0), each] * root
        return chosen

    def _nearest(self, W: Tensor) -> Tensor:
        """By ‖y‖² - 2x·y over the known entries, for each row y that W gives."""
        (count, n), nonzeros, mask = self._target.shape, self._target.nonzeros, self._target.mask
        lowest, nearest = W.new_full((count,), torch.inf), W.new_zeros(count, W.shape[1])
        for rows in _row_ranges(len(W), max(count, n)):
            given = self._rows(W[rows]).T
            squares = given.square()
            sizes = squares.sum(0)
            if mask is not None:
                in_mask = mask.entries._replace(values=mask.entries.values.to(W)).times(squares)
                sizes = in_mask if mask.lists_known else sizes - in_mask
            scores = sizes - 2 * nonzeros.times(given) + self._l2 * W[rows].square().sum(1)
            score, index = scores.min(1)
            nearest = W[rows][index].where((score < lowest)[:, None], nearest)
            lowest = score.where(score < lowest, lowest)
        return nearest

    def _losses(self, codes: Tensor) -> Tensor:
        target, losses = self._target, self._l2 * codes.square().sum(1)
        objective, offset, weights = self._objective, float(self._offset), target.nonzeros.weights
        weighing = None if weights is None else target.nonzeros._replace(values=weights)
        for rows, x in row_blocks(target.nonzeros, target.mask):
            theta = objective.link.latent(codes[rows] @ self._H, offset)
            block = weighing and weighing.row_range(rows).to_dense()
            costs = objective.costs(theta, offset, x.nan_to_num(), block).true
            losses[rows] += costs.masked_fill_(x.isnan(), 0).sum(1)
        return losses

    def _rows(self, codes: Tensor) -> Tensor:
        return self._objective.link(codes @ self._H, self._offset)


def _row_ranges(count: int, width: int) -> Iterator[slice]:
    height = max(1, _BLOCK_ENTRIES // width)
    return (slice(top, min(top + height, count)) for top in range(0, count, height))

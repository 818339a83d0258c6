"""Fit softmax(WHᵀ) to a matrix's rows, from the matrix alone, by alternating least squares."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels import Factors
from ...linalg import invert_each, outer_triangles
from ...optim.updates.algebra import balanced
from ..rounding.factors import hessians_from
from ..source import rough_svd

_BLOCK_ENTRIES, _BANNED, _DAMPING = 1 << 18, -1e4, 1e-4


class Scores(NamedTuple):
    """The scores are W @ Ht.T."""

    W: Tensor
    Ht: Tensor

    def balanced(self, rank: int | None = None) -> Scores:
        """A row's softmax ignores what all its scores share, so that is dropped."""
        W, H, _ = balanced(Factors(self.W, (self.Ht - self.Ht.mean(0)).T), rank)
        return Scores(W, H.T)


class _Block(NamedTuple):
    """Some rows, up to the last column that the softmax reaches in them."""

    rows: slice
    x: Tensor  # zero outside the softmax
    live: Tensor  # 1 inside it
    ban: Tensor
    mass: Tensor

    def scores(self, theta: Scores) -> Tensor:
        return theta.W[self.rows] @ theta.Ht[: self.x.shape[1]].T

    def fitted(self, theta: Scores) -> Tensor:
        return self.scores(theta).add_(self.ban).softmax(1).mul_(self.mass)


class SoftmaxFit:
    """The entries at ``left_out`` are stored one by one, and are no part of the softmax."""

    def __init__(self, X: Tensor, causal: bool, left_out: Tensor, floor: float) -> None:
        """Entries far below ``floor`` need only stay small."""
        (m, n), self._X, self._floor = X.shape, X, floor
        live = torch.ones_like(X).tril_() if causal else torch.ones_like(X)
        live.view(-1).index_fill_(0, left_out, 0)
        self._blocks, height = [], max(1, _BLOCK_ENTRIES // n)
        for top in range(0, m, height):
            rows = slice(top, min(top + height, m))
            inside = live[rows, : rows.stop if causal else n].contiguous()
            x = X[rows, : inside.shape[1]] * inside
            self._blocks.append(_Block(rows, x, inside, (1 - inside) * _BANNED, x.sum(1, True)))

    def start(self, rank: int) -> Scores:
        """The SVD of log X, each row less its mean."""
        logs = torch.zeros_like(self._X)
        for rows, x, live, *_ in self._blocks:
            log = (x + self._floor).log_().mul_(live)
            mean = log.sum(1, keepdim=True) / live.sum(1, keepdim=True).clamp(min=1)
            logs[rows, : x.shape[1]] = log.sub_(mean).mul_(live)
        U, values, Vh = rough_svd(logs, rank + 4)
        return Scores(U * values, Vh.T).balanced(rank)

    def warmed(self, theta: Scores, rounds: int) -> Scores:
        """Least squares on log X, weighted by X. It has no step size, so any start will do."""
        weights = [(block.x + 0.1 * self._floor).mul_(block.live) for block in self._blocks]
        logs = [(block.x + 0.01 * self._floor).log_() for block in self._blocks]
        sides = list(zip(weights, logs, strict=True))
        for _ in range(rounds):
            solved = _solved(*self._by_rows(theta, ((w, w * log) for w, log in sides)))
            theta = theta._replace(W=solved[:, :-1])
            shifts = (solved[block.rows, -1:] for block in self._blocks)
            pairs = ((w, (log - c).mul_(w)) for (w, log), c in zip(sides, shifts, strict=True))
            theta = theta._replace(Ht=_solved(*self._by_columns(theta, pairs))).balanced()
        return theta

    def loss(self, theta: Scores) -> float:
        return float(sum(b.fitted(theta).sub_(b.x).square_().sum() for b in self._blocks))

    def improved(self, theta: Scores, loss: float, left: bool) -> tuple[Scores, float]:
        """A Gauss-Newton step in W, or in H, shortened until it lowers the squared error."""
        linearised = self._linearised(theta, (loss / self._X.numel()) ** 0.5)
        if left:
            step = _solved(*self._by_rows(theta, linearised))[:, :-1]
        else:
            step = _solved(*self._by_columns(theta, linearised))
        for length in 1.0, 0.3:
            W, Ht = theta
            tried = Scores(W - length * step, Ht) if left else Scores(W, Ht - length * step)
            if (found := self.loss(tried)) < loss:
                return tried, found
        return theta, loss

    def hessians(self, theta: Scores, loss: float, left: bool) -> Tensor:
        """Of the squared error, for each row of W or of Ht."""
        noise = (loss / self._X.numel()) ** 0.5
        fitted = (block.fitted(theta).add_(noise).mul_(block.live) for block in self._blocks)
        pairs = ((slope.square_(), None) for slope in fitted)
        if not left:
            return self._by_columns(theta, pairs)[0]
        whole = self._by_rows(theta, pairs)[0]
        shared, shift = whole[:, :-1, -1:], whole[:, -1:, -1:].clamp(min=1e-30)
        # Less most of what moves all of a row's scores alike, which the softmax undoes.
        return whole[:, :-1, :-1] - 0.9 * shared * (shared / shift).mT

    def misses(self, theta: Scores) -> Tensor:
        """Each entry's squared error; for one left out, as if it alone came back."""
        found = torch.zeros_like(self._X)
        for block in self._blocks:
            scores, x = block.scores(theta), self._X[block.rows, : block.x.shape[1]]
            shift = (block.mass + 1e-30).log() - (scores + block.ban).logsumexp(1, keepdim=True)
            fitted = scores.add_(shift).clamp_(-30, 10).exp_()
            found[block.rows, : x.shape[1]] = fitted.sub_(x).square_().mul_(block.live + x > 0)
        return found

    def _linearised(self, theta: Scores, noise: float) -> Iterator[tuple[Tensor, Tensor]]:
        """Weights and gradients. Small entries keep some weight, or a step would blow them up."""
        for block in self._blocks:
            fitted = block.fitted(theta)
            slope = (
                torch.maximum(fitted, block.x).add_(fitted).mul_(0.5).add_(noise).mul_(block.live)
            )
            gradient = (fitted - block.x).mul_(slope)
            shared = gradient.sum(1, keepdim=True) / (block.mass + 1e-20)
            yield (slope + 2 * noise).mul_(slope), gradient.addcmul_(fitted, shared, value=-1)

    def _by_rows(
        self, theta: Scores, pairs: Iterator[tuple[Tensor, Tensor | None]]
    ) -> tuple[Tensor, Tensor]:
        """Normal equations for each row of W, with one more unknown that shifts its scores."""
        F = pad(theta.Ht, (0, 1), value=1)
        products, sums, sides = outer_triangles(F), [], [F[:0]]
        for weights, side in pairs:
            sums.append(weights @ products[: weights.shape[1]])
            if side is not None:
                sides.append(side @ F[: side.shape[1]])
        return hessians_from(torch.cat(sums)), torch.cat(sides)

    def _by_columns(
        self, theta: Scores, pairs: Iterator[tuple[Tensor, Tensor | None]]
    ) -> tuple[Tensor, Tensor]:
        products, sides = outer_triangles(theta.W), theta.Ht.new_zeros(theta.Ht.shape)
        sums = products.new_zeros(len(sides), products.shape[1])
        for block, (weights, side) in zip(self._blocks, pairs, strict=True):
            sums[: weights.shape[1]].addmm_(weights.T, products[block.rows])
            if side is not None:
                sides[: side.shape[1]].addmm_(side.T, theta.W[block.rows])
        return hessians_from(sums), sides


def _solved(hessians: Tensor, sides: Tensor) -> Tensor:
    diagonals = hessians.diagonal(dim1=1, dim2=2)
    unit = diagonals.mean(1, keepdim=True).clamp(min=1e-25)
    hessians /= unit[..., None]
    diagonals += _DAMPING
    return (invert_each(hessians) * (sides / unit)[:, None]).sum(2).nan_to_num_(0, 0, 0)

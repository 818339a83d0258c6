"""Fit softmax(WHᵀ) to a matrix's rows by alternating least squares.

The logarithm of a map is its scores, but for a shift of each row. So the fit needs neither queries
nor keys, and serves any way of attending.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...kernels import Factors
from ...linalg import invert_triangles, on_capable_device, outer_triangles, subspace_iteration
from ...optim.updates.algebra import balanced
from ...optim.updates.latent import Dense
from ..rounding.factors import hessians_from
from ..rounding.tables import Array

_BLOCK_ENTRIES, _BANNED, _DAMPING = 1 << 17, -1e4, 1e-3
_LEAST_LOG, _LEAST_WEIGHT, _PROBED_ROWS = 1e-6, 1e-4, 64


class Scores(NamedTuple):
    """The scores are W @ Ht.T."""

    W: Tensor
    Ht: Tensor

    def centred(self) -> Scores:
        """A row's softmax ignores what all its scores share, so that is dropped."""
        W, H, _ = balanced(Factors(self.W, (self.Ht - self.Ht.mean(0)).T))
        return Scores(W, H.T)


class Step(NamedTuple):
    theta: Scores
    loss: float
    hessians: Tensor  # of the squared error, for each row of the factor that moved


class _Block(NamedTuple):
    """Some rows, up to the last column that the softmax reaches in them."""

    rows: slice
    x: Tensor  # zero outside the softmax
    live: Tensor  # 1 inside it
    ban: Tensor
    mass: Tensor

    def scores(self, theta: Scores) -> Tensor:
        return torch.addmm(self.ban, theta.W[self.rows], theta.Ht[: self.x.shape[1]].T)

    def fitted(self, theta: Scores) -> Tensor:
        return self.scores(theta).softmax(1).mul_(self.mass)

    def logs(self) -> Tensor:
        return (self.x + _LEAST_LOG).log_()

    def weights(self, power: float) -> Tensor:
        return (self.x + _LEAST_WEIGHT).pow_(power).mul_(self.live)


class SoftmaxFit:
    """Where ``left_out`` is true, entries are stored one by one, and are no part of the softmax.

    X is in units of about the smallest such entry.
    """

    def __init__(self, X: Tensor, causal: bool, left_out: Tensor) -> None:
        (m, n), self._X = X.shape, X
        self._blocks, height = [], max(1, _BLOCK_ENTRIES // n)
        for top in range(0, m, height):
            rows = slice(top, min(top + height, m))
            live = (~left_out[rows, : rows.stop if causal else n]).to(X.dtype)
            live = live.tril_(top) if causal else live
            x = X[rows, : live.shape[1]] * live
            self._blocks.append(_Block(rows, x, live, (1 - live) * _BANNED, x.sum(1, True)))
        self.energy = float(sum(block.x.square().sum() for block in self._blocks)) + 1e-30

    def start(self, rank: int) -> tuple[Scores, Array]:
        """The SVD of log X, each row less its mean; and the variance that 0, 1, ... terms leave."""
        logs = torch.zeros_like(self._X)
        for block in self._blocks:
            log = block.logs()
            mean = (log * block.x).sum(1, True) / (block.mass + 1e-30)
            logs[block.rows, : log.shape[1]] = log.sub_(mean).mul_(block.live)
        guess = logs[torch.linspace(0, len(logs) - 1, rank + 4, device=logs.device).long()]
        U, values, Vh = subspace_iteration(Dense(logs), guess, 1)
        roots = values[:rank].sqrt()
        theta = Scores(U[:, :rank] * roots, Vh[:rank].T * roots)
        # One Cholesky factor for each of a few rows gives their regressions on every rank at once.
        rows = slice((stride := -(-len(logs) // _PROBED_ROWS)) // 2, None, stride)
        logs, F = logs[rows], pad(theta.Ht, (1, 0), value=1)
        weights = (self._X[rows] + _LEAST_WEIGHT) * (logs != 0)
        hessians = hessians_from(weights @ outer_triangles(F))
        diagonals = hessians.diagonal(dim1=1, dim2=2)
        diagonals[:, 1:] += _DAMPING * diagonals.mean(1, keepdim=True)
        diagonals += 1e-20
        explained = on_capable_device(_explained, hessians, (weights * logs) @ F).cpu().numpy()
        whole = float((weights * logs.square()).sum())
        return theta, (whole - explained.cumsum(dtype=float)).clip(min=1e-6 * whole + 1e-30)

    def regressed(self, theta: Scores, power: float) -> Scores:
        """A round of least squares on log X, weighted by a ``power`` of X.

        It has no step size, so any start will do.
        """
        pairs = [(block.weights(power), block.logs()) for block in self._blocks]
        solved = _solved(*self._by_rows(theta, ((w, w * log) for w, log in pairs)))
        theta, shifts = (
            theta._replace(W=solved[:, :-1]),
            (solved[b.rows, -1:] for b in self._blocks),
        )
        shifted = ((w, log.sub_(c).mul_(w)) for (w, log), c in zip(pairs, shifts, strict=True))
        return theta._replace(Ht=_solved(*self._by_columns(theta, shifted))).centred()

    def improved(self, theta: Scores, left: bool) -> Step:
        """A Gauss-Newton step in W, or in H, and the Hessians of the squared error in its rows."""
        fitted, loss = self._fitted(theta)
        pairs = self._linearised(fitted, (loss / self._X.numel()) ** 0.5)
        sums, sides = (self._by_rows if left else self._by_columns)(theta, pairs)
        (W, Ht), step, hessians = theta, _solved(sums, sides), hessians_from(sums)
        if left:
            shared, shift = hessians[:, :-1, -1:], hessians[:, -1:, -1:].clamp(min=1e-30)
            # Less most of what moves all of a row's scores alike, which the softmax undoes.
            step, hessians = (
                step[:, :-1],
                hessians[:, :-1, :-1] - 0.9 * shared * (shared / shift).mT,
            )
        for length in 1.0, 0.3:
            tried = Scores(W - length * step, Ht) if left else Scores(W, Ht - length * step)
            if (found := self._fitted(tried)[1]) < loss:
                return Step(tried, found, hessians)
        return Step(theta, loss, hessians)

    def misses(self, theta: Scores) -> Tensor:
        """Each entry's squared error; for one left out, as if it alone came back."""
        found = torch.zeros_like(self._X)
        for block in self._blocks:
            x = self._X[block.rows, : block.x.shape[1]]
            scores = theta.W[block.rows] @ theta.Ht[: x.shape[1]].T
            shift = (block.mass + 1e-30).log() - (scores + block.ban).logsumexp(1, keepdim=True)
            fitted = scores.add_(shift).clamp_(-30, 30).exp_()
            found[block.rows, : x.shape[1]] = (
                fitted.sub_(x).square_().mul_((block.live + x).sign_())
            )
        return found

    def _fitted(self, theta: Scores) -> tuple[list[Tensor], float]:
        fitted = [block.fitted(theta) for block in self._blocks]
        pairs = zip(fitted, self._blocks, strict=True)
        return fitted, float(sum((rows - block.x).square_().sum() for rows, block in pairs))

    def _linearised(self, found: list[Tensor], noise: float) -> Iterator[tuple[Tensor, Tensor]]:
        """Weights and gradients. Small entries keep some weight, or a step would blow them up."""
        for block, fitted in zip(self._blocks, found, strict=True):
            slope = torch.maximum(fitted, block.x).lerp_(fitted, 0.5).add_(noise).mul_(block.live)
            gradient = (fitted - block.x).mul_(slope)
            shared = gradient.sum(1, keepdim=True) / (block.mass + 1e-20)
            yield (slope + 2 * noise).mul_(slope), gradient.addcmul_(fitted, shared, value=-1)

    def _by_rows(
        self, theta: Scores, pairs: Iterable[tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """Normal equations for each row of W, with one more unknown that shifts its scores."""
        F = pad(theta.Ht, (0, 1), value=1)
        products, sums, sides = outer_triangles(F), [], []
        for weights, side in pairs:
            sums.append(weights @ products[: weights.shape[1]])
            sides.append(side @ F[: side.shape[1]])
        return torch.cat(sums), torch.cat(sides)

    def _by_columns(
        self, theta: Scores, pairs: Iterable[tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        products, sides = outer_triangles(theta.W), theta.Ht.new_zeros(theta.Ht.shape)
        sums = products.new_zeros(len(sides), products.shape[1])
        for block, (weights, side) in zip(self._blocks, pairs, strict=True):
            sums[: weights.shape[1]].addmm_(weights.T, products[block.rows])
            sides[: side.shape[1]].addmm_(side.T, theta.W[block.rows])
        return sums, sides


def _solved(triangles: Tensor, sides: Tensor) -> Tensor:
    inverses = sides.new_empty(*sides.shape, sides.shape[1])
    invert_triangles(triangles, _DAMPING, inverses)
    return inverses.mul_(sides[:, None]).sum(2).nan_to_num_(0, 0, 0)


def _explained(hessians: Tensor, sides: Tensor) -> Tensor:
    """What each unknown, beside those before it, takes off the rows' summed squares."""
    roots = torch.linalg.cholesky_ex(hessians).L
    gains: Tensor = torch.linalg.solve_triangular(roots, sides[..., None], upper=False).square()
    return gains.nan_to_num(0, 0).sum((0, 2))

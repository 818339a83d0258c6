"""L-BFGS on each row of W by itself, with H fixed.

The rows share the passes over X, and nothing else: each has its own curvature, its own steps and
its own end. So no row's result depends on the others. A pass gives no loss for a single row, so a
step is judged by the slopes at its two ends.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..kernels import Factors, ResidualPass
from ..kernels.dispatch import back_end
from ..kernels.interface import Entries
from ..linalg import eigh, gram, invert_triangles, outer_triangles, unit_triangle
from ..target import ONE_PROCESS
from .stopping import Limits

_HISTORY = 8
# A step is kept unless the slope at its end has risen to this share of the fall at its start.
# Without a penalty a long step can end on a plateau, higher than it began; so the share is less.
_OVERSHOT, _PENALISED_OVERSHOT = 0.2, 0.8
_MOST_OVERSHOOTS = 40  # a row whose minimum lies on a kink would cross it for ever
_THINNED = 0.7  # finished rows leave the passes once only this share is still moving
_ACTIVE_ZEROS = 0.5  # a first guess at the share of a row's zeros where Θ is positive
# Slow rows get their exact Hessians, which cost about rank / 2 passes and rank² numbers a row.
_LEAST_WAIT, _MOST_NUMBERS = 10, 1 << 25
_CLIPPED = 1e-4  # what an entry below zero counts in those, since a step may bring it up
_DAMPING = 1e-6


class RowDescent:
    """For the H and the offset of ``theta``. Everything is in scaled units.

    Attributes:
        first: A first guess at each row's code: one step from zero.
    """

    def __init__(self, entries: Entries, theta: Factors, l2: float, limits: Limits) -> None:
        self._entries, self._offset, self._l2, self._limits = entries, theta.offset, l2, limits
        self._Ht = Ht = theta.H.T.contiguous()
        (nonzeros, mask, objective, _), (n, rank) = entries, Ht.shape
        values, self._axes = eigh(gram(Ht))
        values = values.clamp(min=0) + _DAMPING * values[-1].where(values[-1] > 0, 1.0)
        # A row's Hessian is about a multiple of HHᵀ; the leverage of its entries tells which.
        leverage = (Ht @ self._axes).square_().div_(values).mean(1, keepdim=True)
        weights = torch.ones_like(nonzeros.values) if nonzeros.weights is None else nonzeros.weights
        known = leverage.sum()
        if mask is not None:
            listed = mask.entries._replace(values=mask.entries.values.to(Ht)).times(leverage)
            known = listed if mask.lists_known else known - listed
        multiples = nonzeros._replace(values=weights).times(leverage)
        multiples += _ACTIVE_ZEROS * objective.zero_weight * known
        self._curvatures = multiples.clamp(min=_DAMPING) * values + l2
        zeros = torch.zeros_like(self._curvatures)
        flat = Factors(zeros, theta.H, theta.offset)._flat()
        pull = back_end(entries)(flat, right=Ht).right
        # Tolerances are shares of what the latent loss promises each row, from zero.
        self.first = -_Memory(self._axes, self._curvatures).times(pull)
        self._sizes = -_dots(pull, self.first)
        self._wait = max(_LEAST_WAIT, rank // 2) if n * rank**2 <= 2 * _MOST_NUMBERS else None

    def __call__(self, codes: Tensor, leak: float, tol: float, steps: int) -> Tensor:
        """``codes``, each moved until a step would change its row by under the share ``tol``."""
        codes, tol = codes.clone(), max(tol, 4 * torch.finfo(codes.dtype).eps)
        every = torch.arange(len(codes), device=codes.device)
        for rows in every.split(max(1, _MOST_NUMBERS // codes.shape[1] ** 2)) if steps else ():
            self._descend(codes, rows, leak, tol, steps)
        return codes

    def _descend(self, codes: Tensor, rows: Tensor, leak: float, tol: float, steps: int) -> None:
        sweep, here, sizes = self._pass_over(rows), codes[rows], self._sizes[rows]
        gradient = self._gradient(sweep, here, leak)
        memory = _Memory(self._axes, self._curvatures[rows])
        enough = tol**2 * sizes
        reach, calm, overshoots = torch.ones_like(sizes), *sizes.new_zeros(2, len(rows), 1)
        # Without a penalty to bound the curvature, one small gain may mean that it is misjudged.
        patience, overshot = (1, _PENALISED_OVERSHOT) if self._l2 else (2, _OVERSHOT)
        for step in range(steps):
            if step and self._wait and step % self._wait == 0:
                memory.restart(self._inverse_hessians(sweep, here, leak))
            move = memory.times(gradient).mul_(-reach)
            goes_on = (-_dots(gradient, move) > enough) & (overshoots < _MOST_OVERSHOOTS)
            calm = torch.where(goes_on & (calm < patience), 0, calm + 1)
            if self._l2:  # so a last small step needs no pass to judge it
                here = torch.where(calm == patience, here + move, here)
            move = move.where(calm < patience, 0)
            left = (calm[:, 0] < patience).nonzero()[:, 0]
            if not len(left):
                break
            if len(left) < _THINNED * len(rows):
                codes[rows] = here
                state = rows, here, gradient, move, reach, calm, overshoots, enough
                rows, here, gradient, move, reach, calm, overshoots, enough = (
                    own[left] for own in state
                )
                sweep = self._pass_over(rows)
                memory.keep(left)
            there = self._gradient(sweep, here + move, leak)
            memory.learn(move, there - gradient)
            kept = _dots(there, move) <= -overshot * _dots(gradient, move)
            here, gradient = torch.where(kept, here + move, here), there.where(kept, gradient)
            reach = torch.where(kept, (2 * reach).clamp(max=1), reach / 3)
            overshoots = overshoots + ~kept
            if self._limits.out_of_time(ONE_PROCESS):
                break
        codes[rows] = here

    def _pass_over(self, rows: Tensor) -> ResidualPass:
        nonzeros, mask = self._entries[:2]
        if len(rows) < nonzeros.shape[0]:
            nonzeros = nonzeros.take_rows(rows)
            mask = mask and mask._replace(entries=mask.entries.take_rows(rows))
        return back_end(self._entries._replace(nonzeros=nonzeros, mask=mask))

    def _gradient(self, sweep: ResidualPass, codes: Tensor, leak: float) -> Tensor:
        theta = Factors(codes, self._Ht.T, self._offset)
        residual = sweep(theta, right=self._Ht, leak=leak)
        return residual.right.add_(codes, alpha=self._l2)

    def _inverse_hessians(self, sweep: ResidualPass, codes: Tensor, leak: float) -> Tensor:
        theta, outers = Factors(codes, self._Ht.T, self._offset), outer_triangles(self._Ht)
        triangles = sweep(theta, right=outers, leak=leak, pattern=True).right
        triangles += _CLIPPED * self._entries.objective.zero_weight * outers.sum(0)
        inverses = codes.new_empty(*codes.shape, codes.shape[1])
        invert_triangles(triangles.add_(unit_triangle(codes), alpha=self._l2), _DAMPING, inverses)
        return inverses


class _Memory:
    """Each row's last steps and changes of gradient, over a first guess at its inverse Hessian."""

    def __init__(self, axes: Tensor, curvatures: Tensor) -> None:
        self._axes = axes
        self.restart(1 / curvatures)

    def restart(self, guess: Tensor) -> None:
        """From (k, r, r) matrices, or from their (k, r) diagonals along the axes."""
        self._guess, self._size = guess, guess.new_ones(len(guess), 1)
        self._pairs: list[tuple[Tensor, ...]] = []

    def keep(self, rows: Tensor) -> None:
        self._guess, self._size = self._guess[rows], self._size[rows]
        self._pairs = [tuple(part[rows] for part in pair) for pair in self._pairs]

    def learn(self, step: Tensor, change: Tensor) -> None:
        bend, guessed = _dots(step, change), _dots(change, self._guessed(change))
        is_convex = (bend > torch.finfo(bend.dtype).tiny ** 0.75) & (guessed > 0)
        if self._guess.ndim == 2:
            self._size = (bend / guessed).where(is_convex, self._size)
        self._pairs = [*self._pairs[1 - _HISTORY :], (step, change, (1 / bend).where(is_convex, 0))]

    def times(self, gradient: Tensor) -> Tensor:
        vector, shares = gradient.clone(), []
        for step, change, weight in reversed(self._pairs):
            shares.append(weight * _dots(step, vector))
            vector.addcmul_(shares[-1], change, value=-1)
        vector = self._guessed(vector).mul_(self._size)
        for step, change, weight in self._pairs:
            vector.addcmul_(shares.pop() - weight * _dots(change, vector), step)
        return vector

    def _guessed(self, vector: Tensor) -> Tensor:
        if self._guess.ndim == 3:
            return (vector[:, None] @ self._guess)[:, 0]
        return (vector @ self._axes).mul_(self._guess) @ self._axes.T


def _dots(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)

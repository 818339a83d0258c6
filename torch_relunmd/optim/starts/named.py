"""Where a fit begins. All work in the target's scaled units and draw only from the generator."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ... import deadline
from ...kernels import Factors, ResidualPass
from ...linalg import SPARE_VECTORS, squared_norm, subspace_iteration
from ...models.base import gaussian
from ...target import Target
from ..updates.algebra import gram_factors
from ..updates.latent import Latent
from .sphere import sphere_start

_SUBSPACE_ITERATIONS = 4
_SUBGRADIENT_STEPS = 3
_FIRST_THRESHOLD = 1.0
_DRAWN_ROWS = 1 << 16


class Starts:
    """The starts for one target, rank and offset; an offset of None is learned."""

    NAMES = ("auto", "random", "svd", "nuclear", "sphere")

    def __init__(
        self,
        target: Target,
        sweep: ResidualPass,
        rank: int,
        offset: float | None,
        symmetric: bool,
        generator: torch.Generator,
    ) -> None:
        self._target, self._sweep, self._rank = target, sweep, rank
        self._symmetric, self._generator = symmetric, generator
        (m, n), like = target.shape, target.nonzeros.values
        self._zero = Factors(like.new_zeros(m, 1), like.new_zeros(1, n), offset or 0.0)
        self._offset = offset
        if target.signed and offset is None:
            # From 0, a threshold first does harm, and descent would stay at plain low rank.
            size = target.scaled_norm / max(target.nnz, 1) ** 0.5
            zeros = 1 - target.nnz / math.prod(target.whole_shape)
            self._zero = self._zero._replace(offset=-_FIRST_THRESHOLD * size * zeros)

    def auto(self) -> Factors:
        """The sphere where X is sparse and there is room for one; else a small random start."""
        target = self._target
        has_room = self._offset is None or (self._rank >= 3 and not self._symmetric)
        if target.is_sparse and has_room:
            return self.sphere()
        # Gaussian entries whose deviation is 0.8 times the mean of X beat zeros, and by the most.
        theta, entries = self.random(), math.prod(target.whole_shape)
        mass = max(target.shards.total(float(target.nonzeros.values.sum())), 0.0)
        size = min(max(0.8 * mass * (self._rank / entries) ** 0.5 / target.scaled_norm, 1e-3), 1.0)
        return (
            theta.rescaled(size)._replace(offset=theta.offset)
            if self._symmetric
            else theta._replace(W=theta.W * size)
        )

    def sphere(self) -> Factors:
        return sphere_start(
            self._target, self._rank, self._offset, self._symmetric, self._generator
        )

    def blank(self) -> Factors:
        """Θ = offset, at once. H is not zero, so that a fit can go on from here."""
        (m, n), offset = self._target.shape, self._zero.offset
        drawn = self._gaussian(min(n, _DRAWN_ROWS), self._rank)
        H = drawn.repeat(-(-n // len(drawn)), 1)[:n].T
        W = H.new_zeros(m, self._rank)
        return Factors(W, W.T if self._symmetric else H, offset)

    def random(self) -> Factors:
        """The papers' start: Gaussian factors, each of norm √‖X‖."""
        deadline.check_jointly()
        empty = not self._target.nnz and self._zero.offset <= 0
        norm = 0.0 if empty else self._target.scaled_norm**0.5

        W = self._own_gaussian_rows()
        W *= norm / self._target.shards.total(squared_norm(W)) ** 0.5
        if self._symmetric:
            return Factors(W, W.T, self._zero.offset)
        Ht = self._gaussian(self._target.shape[1], self._rank)
        return Factors(W, Ht.mul_(norm / squared_norm(Ht) ** 0.5).T, self._zero.offset)

    def svd(self) -> Factors:
        """The truncated SVD of X - offset."""
        return self._truncated(self._zero)

    def nuclear(self) -> Factors:
        """Subgradient steps on the nuclear norm of Z, then its truncated SVD.

        The subgradient is UVᵀ of the leading 2r triplets, and steps add up before Z is projected,
        so that Z stays implicit.
        """
        theta = self._zero
        for step in range(1, _SUBGRADIENT_STEPS + 1):
            U, values, Vh = self._leading(theta, 2 * self._rank)
            lengths = values.clamp(max=values[self._rank - 1]) / step**0.5
            W, H = torch.cat([theta.W, -U * lengths], dim=1), torch.cat([theta.H, Vh])
            if self._symmetric:
                W, H = torch.cat([W, H.T], dim=1) / 2, torch.cat([H, W.T])
            theta = Factors(W, H, theta.offset)
        return self._truncated(theta)

    def _truncated(self, theta: Factors) -> Factors:
        rank = self._rank
        if not self._symmetric:
            U, values, Vh = self._leading(theta, rank)
            root = values[:rank].sqrt()
            return Factors(U[:, :rank] * root, root[:, None] * Vh[:rank], theta.offset)
        # UUᵀ can use only positive eigenvalues, so look further down the spectrum.
        U, values, Vh = self._leading(theta, 2 * rank)
        return gram_factors(U, values[:, None] * (Vh @ U), rank, theta.offset)

    def _leading(self, theta: Factors, count: int) -> tuple[Tensor, Tensor, Tensor]:
        m, n = self._target.whole_shape
        guess = self._gaussian(min(count + SPARE_VECTORS, m, n), n)
        Z = Latent.at(self._sweep, theta, shards=self._target.shards)
        return subspace_iteration(Z, guess, _SUBSPACE_ITERATIONS)

    def _own_gaussian_rows(self) -> Tensor:
        """This process's rows of a Gaussian W that is the same however the rows are shared out."""
        m, mine = self._target.whole_shape[0], self._target.shards.own(self._target.heights)
        kept = []
        for top in range(0, m, _DRAWN_ROWS):
            drawn = self._gaussian(min(_DRAWN_ROWS, m - top), self._rank)
            if mine.start - _DRAWN_ROWS < top < mine.stop:
                kept.append(drawn[max(mine.start - top, 0) : mine.stop - top])
        return torch.cat(kept)

    def _gaussian(self, rows: int, columns: int) -> Tensor:
        return gaussian((rows, columns), self._zero.W, self._generator)

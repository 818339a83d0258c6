"""Small dense linear algebra on thin factors."""

from __future__ import annotations

import torch
from torch import Tensor

from ...kernels import Factors
from ...target import ONE_PROCESS, Shards


def inverse_gram(gram: Tensor, ridge: float = 0.0) -> Tensor:
    """(gram + ridge·I)⁻¹, damped only as far as rounding and lost rank require."""
    own = gram.diagonal() + ridge
    own = own.where(own > 0, 1.0)
    damping = 8 * torch.finfo(gram.dtype).eps
    while True:
        damped = gram.diagonal_scatter(own * (1 + damping))
        cholesky, failed = torch.linalg.cholesky_ex(damped)
        if not failed:
            return torch.cholesky_inverse(cholesky)
        if damping > 1:  # not finite; the caller's check on the loss reports it
            return torch.full_like(gram, torch.nan)
        damping *= 32


def squared_norm(matrix: Tensor) -> float:
    return float(matrix.square().sum())


def entry_sum(W: Tensor, H: Tensor) -> float:
    """The sum of the entries of WH."""
    return float(W.sum(0) @ H.sum(1))


def tall_qr(rows: Tensor, shards: Shards) -> tuple[Tensor, Tensor]:
    """The QR decomposition of every process's ``rows`` stacked; Q comes back in the same blocks."""
    Q, R = torch.linalg.qr(rows)
    if shards.count == 1:
        return Q, R
    heights = shards.counts(len(R))
    mixing, R = torch.linalg.qr(shards.gather(R, heights))
    return Q @ mixing[shards.own(heights)], R


def balanced(theta: Factors, rank: int | None = None, shards: Shards = ONE_PROCESS) -> Factors:
    """The same Θ, or its best part of a lower ``rank``, with WᵀW = HHᵀ diagonal and falling."""
    (Q, R), (P, S) = tall_qr(theta.W, shards), torch.linalg.qr(theta.H.T)
    U, values, Vh = torch.linalg.svd(R @ S.T, full_matrices=False)
    root = values[:rank].sqrt()
    return Factors(Q @ (U[:, :rank] * root), (P @ (Vh[:rank].T * root)).T, theta.offset)


def gram_factors(basis: Tensor, core: Tensor, rank: int, offset: float) -> Factors:
    """The UUᵀ of that ``rank`` nearest to basis · core · basisᵀ, for an orthonormal basis."""
    values, vectors = torch.linalg.eigh(core)
    # A column of exact zeros would never move.
    root = values[-rank:].clamp(min=1e-4 * values.abs().max()).sqrt()
    U = basis @ (vectors[:, -rank:] * root)
    return Factors(U, U.T, offset)

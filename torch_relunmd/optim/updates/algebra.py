"""Other factors for the same Θ, or for its best part of a lower rank."""

from __future__ import annotations

from torch import Tensor

from ...kernels import Factors
from ...linalg import eigh, qr, sharded_qr, svd
from ...target import ONE_PROCESS, Shards


def balanced(theta: Factors, rank: int | None = None, shards: Shards = ONE_PROCESS) -> Factors:
    """The same Θ, or its best part of a lower ``rank``, with WᵀW = HHᵀ diagonal and falling."""
    (Q, R), (P, S) = sharded_qr(theta.W, shards), qr(theta.H.T)
    U, values, Vh = svd(R @ S.T)
    root = values[:rank].sqrt()
    return Factors(Q @ (U[:, :rank] * root), (P @ (Vh[:rank].T * root)).T, theta.offset)


def gram_factors(basis: Tensor, core: Tensor, rank: int, offset: float) -> Factors:
    """The UUᵀ of that ``rank`` nearest to basis · core · basisᵀ, for an orthonormal basis."""
    values, vectors = eigh(core)
    # A column of exact zeros would never move.
    root = values[-rank:].clamp(min=1e-4 * values.abs().max()).sqrt()
    U = basis @ (vectors[:, -rank:] * root)
    return Factors(U, U.T, offset)

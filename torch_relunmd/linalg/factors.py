"""Small dense steps on thin factors."""

from __future__ import annotations

import torch
from torch import Tensor

from ..target import Shards
from .portable import on_capable_device, qr


def inverse_gram(gram: Tensor, ridge: float = 0.0) -> Tensor:
    """(gram + ridge·I)⁻¹, damped only as far as rounding and lost rank require."""
    inverse: Tensor = on_capable_device(lambda own: torch.cholesky_inverse(_root(own, ridge)), gram)
    return inverse


def whitening(gram: Tensor) -> Tensor:
    """The R⁻¹ of a QR decomposition of any matrix with this ``gram``, damped in the same way."""
    inverse: Tensor = on_capable_device(lambda own: torch.linalg.inv_ex(_root(own, 0).T)[0], gram)
    return inverse


def _root(gram: Tensor, ridge: float) -> Tensor:
    own = gram.diagonal() + ridge
    own = own.where(own > 0, 1.0)
    damping = 8 * torch.finfo(gram.dtype).eps
    while True:
        cholesky: Tensor
        cholesky, failed = torch.linalg.cholesky_ex(gram.diagonal_scatter(own * (1 + damping)))
        if not failed:
            return cholesky
        if damping > 1:  # not finite; the caller's check on the loss reports it
            return torch.full_like(gram, torch.nan)
        damping *= 32


def squared_norm(matrix: Tensor) -> float:
    return float(matrix.square().sum())


def entry_sum(W: Tensor, H: Tensor) -> float:
    """The sum of the entries of WH."""
    return float(W.sum(0) @ H.sum(1))


def sharded_qr(rows: Tensor, shards: Shards) -> tuple[Tensor, Tensor]:
    """The QR decomposition of every process's ``rows`` stacked; Q comes back in the same blocks."""
    Q, R = qr(rows)
    if shards.count == 1:
        return Q, R
    heights = shards.counts(len(R))
    mixing, R = qr(shards.gather(R, heights))
    return Q @ mixing[shards.own(heights)], R

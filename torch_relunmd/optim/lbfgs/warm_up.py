"""What a doubtful start is set beside: a rough fit of plain low rank."""

from __future__ import annotations

import torch

from ...kernels import Factors
from ...linalg import entry_sum, gram
from ...target import Target
from ..base import Free
from ..updates.latent import Latent, alternate, symmetric_refit
from . import policy


def plain_fit(X: Latent, theta: Factors, free: Free, symmetric: bool, l2: float) -> Factors:
    """Alternating least squares from theta's H, which soon comes near the truncated SVD."""
    if symmetric:
        for _ in range(policy.SYMMETRIC_ALTERNATIONS):
            theta = symmetric_refit(X, theta)
        return theta
    if free.W:  # so that the size of the start leaves no trace, not even in rounding
        theta = theta._replace(W=torch.zeros_like(theta.W))
    for _ in range(policy.ALTERNATIONS if free.W and free.H else 1):
        theta = alternate(X, theta, free, l2 * X.alpha)
    return theta


def is_mostly_negative(theta: Factors, target: Target, with_offset: bool) -> bool:
    """Whether Θ's mean is below minus its deviation, so that it has most of X's zeros already."""
    (W, H, offset), (m, n) = theta, target.whole_shape
    squares = float((gram(W) * gram(H.T)).sum())
    mean, square = (total / (m * n) for total in target.shards.totals(entry_sum(W, H), squares))
    return bool(mean + offset * with_offset < -(max(square - mean**2, 0.0) ** 0.5))

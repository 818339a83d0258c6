"""The first steps from a poor start, where least squares gains more than L-BFGS would."""

from __future__ import annotations

from collections.abc import Callable

from ...kernels import Factors, ResidualPass
from ...linalg import gram, inverse_gram
from ...target import Target
from ..base import Free
from ..updates.latent import Latent, alternate, symmetric_refit

WARM_UP_STEPS, _SAMPLED_STEPS, _SUBSPACE_STEPS = 2, 3, 8
# H can be found roughly from a sample with this many rows for each of its own. That pays if it is
# at most a quarter of the rows, and if a pass outweighs the taking of the sample.
_ROWS_PER_RANK, _LEAST_STRIDE, _MOST_STRIDE, _LEAST_WORK = 6, 4, 16, 1e8


def warmed_up(
    theta: Factors,
    target: Target,
    pass_over: Callable[[Target], ResidualPass],
    free: Free,
    l2: float,
) -> Factors:
    (m, n), rank = target.whole_shape, len(theta.H)
    stride = min(m // (_ROWS_PER_RANK * rank), _MOST_STRIDE)
    is_tall = m > n and stride >= _LEAST_STRIDE and m * n * rank >= _LEAST_WORK
    # Where few entries are known or nonzero, a sample would miss whole columns.
    is_full = target.mask is None and target.fullness == 1
    if not (is_tall and is_full and free.W and free.H):
        return _alternated(theta, pass_over(target), target, free, l2, WARM_UP_STEPS)
    rows, sample = target.every_nth_row(stride)
    start = theta._replace(W=theta.W[rows])
    H = _alternated(start, pass_over(sample), sample, free, l2, _SAMPLED_STEPS).H
    # At Θ = offset, a product with Z costs no product for Θ.
    Z = Latent.at(pass_over(target), _flat(theta), shards=target.shards)
    W = Z.right(inverse_gram(H @ H.T, l2) @ H)
    return Factors(W, inverse_gram(target.shards.sum(gram(W)), l2) @ Z.left(W), theta.offset)


def symmetric_warmed_up(theta: Factors, sweep: ResidualPass) -> Factors:
    """From a poor subspace UUᵀ can settle with some rows mirrored, so first find X's own."""
    X = Latent.at(sweep, _flat(theta))
    for _ in range(_SUBSPACE_STEPS):
        theta = symmetric_refit(X, theta)
    return theta


def _alternated(
    theta: Factors, sweep: ResidualPass, target: Target, free: Free, l2: float, steps: int
) -> Factors:
    for _ in range(steps):
        theta = alternate(Latent.at(sweep, theta, shards=target.shards), theta, free, l2)
    return theta


def _flat(theta: Factors) -> Factors:
    W, H, offset = theta
    return Factors(W.new_zeros(len(W), 1), W.new_zeros(1, H.shape[1]), offset)

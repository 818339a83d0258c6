"""What an entry costs, in Triton. ``kernels/objective.py`` is the reference."""

# Triton reads annotations as types of its own language, where Python's checkers see none.
# mypy: ignore-errors

import triton
import triton.language as tl

_HUBER, _KL = tl.constexpr(1), tl.constexpr(2)


@triton.jit
def _loss(fitted, x, knee, LOSS: tl.constexpr):
    """The cost, and half its slope. Written so that a NaN reaches the cost."""
    miss = fitted - x
    slope, cost = miss, miss * miss
    if LOSS == _HUBER:
        slope = tl.minimum(tl.maximum(miss, -knee), knee)
        cost = slope * (2 * miss - slope)
    if LOSS == _KL:
        high, high_x = tl.maximum(fitted, knee), tl.maximum(x, knee)
        low, low_x = tl.where(fitted > knee, knee, fitted) - x, tl.minimum(x, knee) - x
        slope = miss * (knee / high)
        cost = 2 * knee * (high - high_x - x * tl.log(high / high_x)) + (low - low_x) * (
            low + low_x
        )
    return cost, slope


@triton.jit
def costs(theta, x, signed, shift, ceiling, knee, leak, pattern, LOSS: tl.constexpr):
    """Each entry's latent and true cost, its miss, its share of the total, and E. No weights."""
    mirrored = (signed != 0) & (tl.where(x != 0, x, theta) < 0)
    theta, x = tl.where(mirrored, -theta, theta) + shift, tl.abs(x)
    below, above, beyond = theta <= 0, theta >= ceiling, (signed != 0) & (theta < 2 * shift)
    fitted = tl.where(
        below, tl.where(beyond, theta - 2 * shift, 0), tl.where(above, ceiling, theta)
    )
    latent = tl.where((below & (x == 0)) | (above & (x >= ceiling)), x, theta)
    true_cost, true_slope = _loss(fitted, x, knee, LOSS)
    latent_cost, latent_slope = _loss(latent, x, knee, LOSS)
    true_slope = tl.where((below & ~beyond) | above, 0, (1 - leak) * true_slope)
    E = leak * latent_slope + true_slope
    total = tl.where(beyond, E - 2 * true_slope, E)
    curvature = tl.where(E != 0, latent_slope, 0) / tl.where(latent != x, latent - x, 1)
    total = tl.where(pattern != 0, curvature, total)
    E = tl.where(pattern != 0, curvature, tl.where(mirrored, -E, E))
    return latent_cost, true_cost, fitted - x, total, E

"""The baseline: eBCD (Gillis, Porcelli and Seraghiti) written plainly, dense, in float64 NumPy."""

import time

import numpy as np
from numpy.typing import NDArray


def numpy_ebcd(
    X: NDArray[np.float64], rank: int, seconds: float, seed: int = 0
) -> tuple[float, int]:
    """Run for ``seconds``; return the relative error of max(0, WH) and the number of steps."""
    started = time.perf_counter()
    rng = np.random.default_rng(seed)
    norm = np.linalg.norm(X)
    W = rng.standard_normal((X.shape[0], rank))
    H = rng.standard_normal((rank, X.shape[1]))
    W *= np.sqrt(norm) / np.linalg.norm(W)
    H *= np.sqrt(norm) / np.linalg.norm(H)
    positive = X > 0
    theta = W @ H
    Z = np.where(positive, X, np.minimum(theta, 0))
    residual = np.linalg.norm(Z - theta)
    alpha, mu, steps = 1.0, 0.3, 0
    while time.perf_counter() - started < seconds:
        steps += 1
        Z_alpha = alpha * Z + (1 - alpha) * theta
        W = np.linalg.qr(Z_alpha @ H.T)[0]
        new_H = W.T @ Z_alpha
        new_theta = W @ new_H
        new_Z = np.where(positive, X, np.minimum(new_theta, 0))
        new_residual = np.linalg.norm(new_Z - new_theta)
        if new_residual >= residual:
            alpha = 1.0
            continue
        if new_residual > 0.8 * residual:
            mu = max(mu, (alpha - 1) / 4)
            alpha = alpha + mu if alpha + mu < 4 else 1.0
        H, theta, Z, residual = new_H, new_theta, new_Z, new_residual
    return float(np.linalg.norm(X - np.maximum(theta, 0)) / norm), steps

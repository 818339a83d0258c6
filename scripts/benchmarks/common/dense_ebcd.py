"""The baseline: eBCD (Gillis, Porcelli and Seraghiti) written plainly, on a dense matrix."""

import time
from typing import Any

import numpy as np
import torch


def dense_ebcd(X: Any, rank: int, seconds: float, seed: int = 0) -> tuple[float, int]:
    """Run for ``seconds``; return the relative error of max(0, WH) and the number of steps.

    It computes in NumPy or in torch, as X does. Each step waits for a tensor's device.
    """
    started = time.perf_counter()
    xp: Any = torch if torch.is_tensor(X) else np
    rng = np.random.default_rng(seed)
    norm = xp.linalg.norm(X)
    W: Any = rng.standard_normal((X.shape[0], rank))
    H: Any = rng.standard_normal((rank, X.shape[1]))
    if xp is torch:
        W, H = (torch.from_numpy(factor).to(X) for factor in (W, H))
    W *= norm**0.5 / xp.linalg.norm(W)
    H *= norm**0.5 / xp.linalg.norm(H)
    positive = X > 0
    theta = W @ H
    Z = xp.where(positive, X, theta.clip(max=0))
    residual = float(xp.linalg.norm(Z - theta))
    alpha, mu, steps = 1.0, 0.3, 0
    while time.perf_counter() - started < seconds:
        steps += 1
        Z_alpha = alpha * Z + (1 - alpha) * theta
        W = xp.linalg.qr(Z_alpha @ H.T)[0]
        new_H = W.T @ Z_alpha
        new_theta = W @ new_H
        new_Z = xp.where(positive, X, new_theta.clip(max=0))
        new_residual = float(xp.linalg.norm(new_Z - new_theta))
        if new_residual >= residual:
            alpha = 1.0
            continue
        if new_residual > 0.8 * residual:
            mu = max(mu, (alpha - 1) / 4)
            alpha = alpha + mu if alpha + mu < 4 else 1.0
        H, theta, Z, residual = new_H, new_theta, new_Z, new_residual
    return float(xp.linalg.norm(X - theta.clip(min=0)) / norm), steps

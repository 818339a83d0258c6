"""A layer and its inputs in the coordinates in which one step size suits every entry."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

# Few rows understate some variances, so the covariance is drawn towards its diagonal.
_LEAST_SHRINKAGE, _SHRINKAGE = 1e-4, 0.1
# A fit to fewer rows than this learns them by heart, so noisy copies make up the number.
_ROWS_PER_FEATURE, _ENOUGH_ROWS, _NOISE = 32, (2048, 16384), 0.5


@dataclass(frozen=True)
class WhitenedLayer:
    """AWᵀ + bias = (inputs @ weight + offset) · spread, where A = inputs @ rootᵀ + mean.

    The inputs have no mean and about unit covariance, and each column of ``weight`` has norm 1.
    """

    mean: Tensor
    root: Tensor
    spread: Tensor
    inputs: Tensor
    weight: Tensor
    offset: Tensor

    @classmethod
    def of(cls, A: Tensor, W: Tensor, bias: Tensor, seed: int) -> WhitenedLayer:
        mean = A.mean(0)
        root = _covariance_root(A, mean)
        inputs = torch.linalg.solve_triangular(root.T, A - mean, upper=True, left=False)
        weight, offset = root.T @ W.T, W @ mean + bias
        # The second term serves a unit that barely depends on its inputs.
        spread = torch.maximum(weight.norm(dim=0), 1e-3 * offset.abs())
        spread = spread.where(spread > 0, 1e-6 * spread.max() if spread.any() else 1.0)
        return cls(mean, root, spread, _topped_up(inputs, seed), weight / spread, offset / spread)

    def leading_directions(self, worth: Tensor, rank: int) -> Tensor:
        """An orthonormal basis of the inputs that keep most of the outputs, weighed by unit."""
        weighted = self.weight * worth
        tall = len(weighted) > weighted.shape[1]
        gram = _precise(weighted.T @ weighted if tall else weighted @ weighted.T)
        vectors: Tensor = torch.linalg.eigh(gram)[1][:, -rank:].flip(1)
        if tall:
            vectors = torch.linalg.qr(_precise(weighted) @ vectors)[0]
        return vectors.to(weighted.dtype).to(weighted.device)


def _covariance_root(A: Tensor, mean: Tensor) -> Tensor:
    (n, d), centred = A.shape, A - mean
    size = float(A.abs().max()) or 1.0
    centred /= size
    covariance = _precise(centred.T @ centred) / n
    variances = covariance.diagonal()
    power = float(variances.mean() + (mean / size).square().mean()) or 1.0
    floor = _LEAST_SHRINKAGE * variances.mean() + power * (1 / n**2 + 1e-10)
    variances += (_LEAST_SHRINKAGE + min(1.0, _SHRINKAGE * d / n)) * variances + floor
    root: Tensor = torch.linalg.cholesky(covariance) * size
    return root.to(A.dtype).to(A.device)


def _topped_up(inputs: Tensor, seed: int) -> Tensor:
    n, d = inputs.shape
    missing = min(max(_ROWS_PER_FEATURE * d, _ENOUGH_ROWS[0]), _ENOUGH_ROWS[1]) - n
    if missing <= 0:
        return inputs
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(missing, d, generator=generator, dtype=torch.float32, device="cpu")
    copies = inputs[torch.arange(missing, device=inputs.device) % n]
    return torch.cat([inputs, (1 - _NOISE**2) ** 0.5 * copies + _NOISE * noise.to(inputs)])


def _precise(matrix: Tensor) -> Tensor:
    """In float64, which Apple's GPUs lack."""
    return (matrix.cpu() if matrix.is_mps else matrix).double()

"""Draw docs/images/why_relu.png: a band of full rank is the positive part of a matrix of rank 3."""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.figure import Figure
from torch import Tensor

_SIZE, _THRESHOLD = 60, 0.9


def latent() -> Tensor:
    """Θᵢⱼ = cos(aᵢ - aⱼ) - τ, for angles around a circle; that is WH with three terms."""
    angles = torch.arange(_SIZE, dtype=torch.float64) * (2 * math.pi / _SIZE)
    W = torch.stack([angles.cos(), angles.sin(), torch.ones_like(angles)], dim=1)
    return W @ (W * torch.tensor([1, 1, -_THRESHOLD])).T


def drawn(theta: Tensor) -> Figure:
    figure, (*images, spectrum) = plt.subplots(1, 3, figsize=(10, 3.1), layout="constrained")
    for ax, name, matrix in zip(
        images, ("Θ = WH", "max(0, Θ)"), (theta, theta.relu()), strict=True
    ):
        # Each sign has a scale of its own, or the thin positive band would not show.
        shades = matrix / torch.where(matrix > 0, theta.max(), -theta.min())
        ax.imshow(shades.numpy(), "RdBu_r", vmin=-1, vmax=1)
        ax.set(title=f"{name}: rank {torch.linalg.matrix_rank(matrix)}", xticks=[], yticks=[])
        values = torch.linalg.svdvals(matrix)
        spectrum.plot(range(1, len(values) + 1), values / values[0], ".-", label=name)
    images[0].set_xlabel("red is positive, blue is negative")
    images[1].set_xlabel("this is X; white is zero")
    spectrum.set(title="Singular values over the largest", xlabel="index")
    spectrum.legend()
    return figure


if __name__ == "__main__":
    drawn(latent()).savefig(Path(__file__).parents[1] / "docs" / "images" / "why_relu.png", dpi=80)

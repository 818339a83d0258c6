"""The model of a layer's activations, whose left factor is tied to the layer's inputs."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .. import checks


class ActivationNMD(nn.Module):
    """The activations of a layer on inputs A, held as max(0, AUV + bias).

    It starts at zero; ``optim.WhitenedAdam`` gives it a start and fits it.

    Args:
        in_features: The width d of the layer's inputs.
        units: The number m of its outputs.
        rank: r, from 1 to min(d, m).
        dtype: Of the parameters; torch's default if None.
        device: Likewise.

    Attributes:
        U: (d, r) parameter.
        V: (r, m) parameter.
        bias: (m,) parameter.
    """

    def __init__(
        self,
        in_features: int,
        units: int,
        rank: int,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        d = checks.whole_number(in_features, "in_features", 1)
        m = checks.whole_number(units, "units", 1)
        rank = checks.rank_for((d, m), rank)
        self.U = nn.Parameter(torch.zeros(d, rank, dtype=dtype, device=device))
        self.V = nn.Parameter(self.U.new_zeros(rank, m))
        self.bias = nn.Parameter(self.U.new_zeros(m))

    def latent(self, inputs: Tensor) -> Tensor:
        """AUV + bias, for inputs A of shape (..., d)."""
        return inputs @ self.U @ self.V + self.bias

    def forward(self, inputs: Tensor) -> Tensor:
        """The activations, (..., m), for inputs of shape (..., d)."""
        return self.latent(inputs).relu()

    def extra_repr(self) -> str:
        return f"{len(self.U)}, {len(self.bias)}, rank={len(self.V)}"

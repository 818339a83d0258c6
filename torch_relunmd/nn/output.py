"""The last layer for huge sparse targets."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor, nn
from torch._compile import _disable_dynamo

from .. import checks
from ..kernels import Loss, top_entries
from ..models.base import read_objective
from ..target import Matrix
from ..target.batches import as_rows
from ..target.convert import nonzeros
from . import functional

# Of the first scores, for features of unit size. Each positive one costs time, and must be undone.
_FIRST_BIAS, _FIRST_SPREAD = -0.05, 0.01


class NMDOutput(nn.Module):
    """A linear layer that is trained on sparse targets without computing all its scores at once.

    It predicts max(0, Θ) for the scores Θ = hidden @ weight.T + bias, and ranks by Θ.

    Args:
        in_features: The width of ``hidden``.
        out_features: The number of outputs, such as tags or items.
        ceiling: A target at or above it only asks for Θ ≥ ceiling. Use 1 for labels.
        bias: Whether it has one.
        loss: As ``decompose`` takes it. A scale that is not given comes from each batch.
        zero_weight: The weight of every zero.
        sparse: Give ``weight`` a sparse gradient, as ``nn.Embedding`` does. The bias keeps a dense
            one. So does the weight under DDP, which takes a sparse one only from an embedding.
        device: Where the parameters are made.
        dtype: Theirs.

    Attributes:
        weight: (out_features, in_features) parameter.
        bias: (out_features,) parameter, or None.
        in_features: As given.
        out_features: As given.
        ceiling: As given.
        criterion: The ``loss`` that was given.
        zero_weight: As given.
        sparse: As given.
    """

    bias: nn.Parameter | None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        ceiling: float | None = None,
        *,
        bias: bool = True,
        loss: str | Loss = "squared",
        zero_weight: float = 1.0,
        sparse: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_features = checks.whole_number(in_features, "in_features", 1)
        self.out_features = checks.whole_number(out_features, "out_features", 1)
        link, _, self.zero_weight = read_objective(False, ceiling, loss, zero_weight)
        self.ceiling, self.criterion, self.sparse = link.ceiling, loss, sparse
        self.weight = nn.Parameter(
            torch.empty(out_features, in_features, device=device, dtype=dtype)
        )
        self.register_parameter(
            "bias", nn.Parameter(self.weight.new_empty(out_features)) if bias else None
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Start with every score just below zero, where only the targets have a gradient."""
        nn.init.normal_(self.weight, std=_FIRST_SPREAD / self.in_features**0.5)
        if self.bias is not None:
            nn.init.constant_(self.bias, _FIRST_BIAS)

    def forward(self, hidden: Tensor) -> Tensor:
        """All the scores Θ, dense: (..., out_features) for ``hidden`` (..., in_features)."""
        return nn.functional.linear(hidden, self.weight, self.bias)

    def loss(
        self,
        hidden: Tensor,
        targets: Matrix,
        *,
        weights: Matrix | None = None,
        mask: Matrix | None = None,
        reduction: Literal["mean", "sum", "none"] = "mean",
    ) -> Tensor:
        """The latent loss of ``hidden`` against ``targets`` (..., out_features), sparse or dense.

        ``weights``, ``mask`` and ``reduction`` are as in ``functional.latent_loss``.
        """
        return functional.latent_loss(
            hidden,
            self.weight,
            targets,
            self.bias,
            self.ceiling,
            reduction,
            loss=self.criterion,
            zero_weight=self.zero_weight,
            weights=weights,
            mask=mask,
            sparse=self.sparse,
        )

    def topk(self, hidden: Tensor, k: int, exclude: Matrix | None = None) -> tuple[Tensor, Tensor]:
        """The ``k`` highest scores for each row of ``hidden``, and their indices; no autograd.

        The nonzeros of ``exclude`` (..., out_features) are left out. A row with fewer than k others
        ends in the value -inf and the index -1.
        """
        return _topk(hidden, self.weight, self.bias, k, exclude)

    def extra_repr(self) -> str:
        options = f"ceiling={self.ceiling}, bias={self.bias is not None}, sparse={self.sparse}"
        return f"{self.in_features}, {self.out_features}, {options}"


@_disable_dynamo
def _topk(
    hidden: Tensor, weight: Tensor, bias: Tensor | None, k: int, exclude: Matrix | None
) -> tuple[Tensor, Tensor]:
    rows, batch, left_out = functional.checked_rows(hidden, weight, bias), hidden.shape[:-1], None
    if exclude is not None and len(rows):
        X = as_rows(exclude, (*batch, len(weight)), "exclude")
        found = nonzeros(X, torch.float32)
        left_out = found._replace(values=found.values.float()).to(weight.device)
    values, indices = top_entries(rows, weight.T, bias, k, left_out)
    if values.isnan().any():
        functional.check_finite(weight=weight, bias=bias)
    return values.view(*batch, k), indices.view(*batch, k)

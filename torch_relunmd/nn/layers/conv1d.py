"""The stand-in for GPT-2's ``Conv1D``. It needs transformers, so it is imported only when met."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from .base import NMDLayer
from .kinds import NMDLinear, linear


@NMDLinear.register
class NMDConv1D(NMDLayer, Conv1D):  # type: ignore[misc]
    """An ``NMDLinear`` whose weight is transposed.

    It must not be an ``nn.Linear``: peft tells by the class which way round to merge an adapter.
    """

    def forward(self, input: Tensor) -> Tensor:
        return linear(self, input)

    def __repr__(self) -> str:
        return nn.Module.__repr__(self)

    def extra_repr(self) -> str:
        return f"nf={self.nf}, nx={self.nx}"

    def _copy_options(self, layer: Any) -> None:
        super()._copy_options(layer)
        self.out_features, self.in_features = self.matrix.shape

    def _empty_dense(self) -> nn.Module:
        with torch.device("meta"):
            return Conv1D(self.out_features, self.in_features)  # type: ignore[no-untyped-call]

    def _as_weight(self, matrix: Tensor) -> Tensor:
        return matrix.T

    def _weight_shape(self) -> tuple[int, ...]:
        return self.in_features, self.out_features

"""Linear, embedding and convolution layers whose weight is a packed matrix."""

from __future__ import annotations

import math
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from .base import NMDLayer
from .weights import is_transposed_linear, random_matrix, weight_matrix

Pair = int | tuple[int, int]


class NMDLinear(NMDLayer):
    """``nn.Linear`` whose (out_features, in_features) weight is a signed NMD of that ``rank``.

    It starts with entries as large as the dense layer's.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        rank: int,
        *,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._set_up(*_drawn((out_features, in_features), rank, bias, device, dtype))
        self._copy_options(self)

    @classmethod
    def from_linear(cls, layer: nn.Module, rank: int) -> Self:
        """Fit an ``nn.Linear`` or GPT-2's ``Conv1D``, pruned or not, which stays as it is."""
        if not is_transposed_linear(layer):
            _check_kind(layer, nn.Linear)
        return cls._converted(layer, rank)

    def forward(self, input: Tensor) -> Tensor:
        """(..., in_features) to (..., out_features)."""
        return functional.linear(input, self._dense_matrix(), self.bias)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, bias={self.bias is not None}"

    def _copy_options(self, layer: Any) -> None:
        self.out_features, self.in_features = self.matrix.shape
        self._transposed_kind: Any = getattr(layer, "_transposed_kind", None)
        if is_transposed_linear(layer):
            self._transposed_kind = type(layer)

    def _empty_dense(self) -> nn.Module:
        with torch.device("meta"):
            if self._transposed_kind is None:
                return nn.Linear(self.in_features, self.out_features, self.bias is not None)
            layer: nn.Module = self._transposed_kind(self.out_features, self.in_features)
            return layer

    def _as_weight(self, matrix: Tensor) -> Tensor:
        return matrix if self._transposed_kind is None else matrix.T


class NMDEmbedding(NMDLayer):
    """``nn.Embedding`` whose table is a signed NMD of that ``rank``; it computes only rows in use.

    Indices of any shape (…) give (…, embedding_dim).
    The row at ``padding_idx`` gets no gradient, and is zero unless a source layer's was not.
    """

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        rank: int,
        *,
        padding_idx: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._set_up(random_matrix((num_embeddings, embedding_dim), rank, 1.0, device, dtype), None)
        if padding_idx is not None and not -num_embeddings <= padding_idx < num_embeddings:
            raise ValueError(f"padding_idx must be a row of the table, but is {padding_idx}.")
        self.num_embeddings, self.embedding_dim = self.matrix.shape
        self.padding_idx = None if padding_idx is None else padding_idx % num_embeddings
        self._zero_padding = True

    @classmethod
    def from_embedding(cls, layer: nn.Embedding, rank: int) -> Self:
        """Fit an ``nn.Embedding``, which stays as it is."""
        _check_kind(layer, nn.Embedding)
        if layer.max_norm is not None or layer.scale_grad_by_freq:
            raise ValueError("NMDEmbedding has no max_norm or scale_grad_by_freq; unset them.")
        return cls._converted(layer, rank)

    def forward(self, input: Tensor) -> Tensor:
        """Indices of any shape to (..., embedding_dim)."""
        if self._may_cache():
            return self._padded(functional.embedding(input, self._dense_matrix()), input)
        if input.is_floating_point():
            raise TypeError(f"An embedding takes integer indices, not {input.dtype}.")
        # A negative index is an error here, not a count from the end.
        return self._padded(self.matrix.rows(input.where(input >= 0, self.num_embeddings)), input)

    def extra_repr(self) -> str:
        return f"{self.num_embeddings}, {self.embedding_dim}, padding_idx={self.padding_idx}"

    def _padded(self, rows: Tensor, index: Tensor) -> Tensor:
        if self.padding_idx is None:
            return rows
        padding = (index == self.padding_idx)[..., None]
        return rows * ~padding if self._zero_padding else rows.detach().where(padding, rows)

    def _copy_options(self, layer: Any) -> None:
        self.num_embeddings, self.embedding_dim = self.matrix.shape
        self.padding_idx = layer.padding_idx
        if isinstance(layer, NMDEmbedding):
            self._zero_padding = layer._zero_padding
        else:
            row = layer.padding_idx
            self._zero_padding = row is None or not weight_matrix(layer)[row].any()

    def _empty_dense(self) -> nn.Module:
        return nn.Embedding(*self.matrix.shape, padding_idx=self.padding_idx, device="meta")

    def _as_weight(self, matrix: Tensor) -> Tensor:
        return self._padded(matrix, torch.arange(len(matrix), device=matrix.device))


class NMDConv2d(NMDLayer):
    """``nn.Conv2d`` whose filters are the rows of a signed NMD of that ``rank``.

    It maps (batch, in_channels, height, width) to (batch, out_channels, new height, new width).
    The other arguments are the dense layer's.
    """

    _OPTIONS = (
        "in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation", "groups",
        "padding_mode",
    )  # fmt: skip
    out_channels: int
    kernel_size: tuple[int, int]
    stride: tuple[int, int]
    padding: str | tuple[int, int]
    dilation: tuple[int, int]
    groups: int
    padding_mode: str

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Pair,
        rank: int,
        *,
        stride: Pair = 1,
        padding: str | Pair = 0,
        dilation: Pair = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: Any = "zeros",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        sizes = in_channels, out_channels, kernel_size, stride, padding, dilation, groups
        checked = nn.Conv2d(*sizes, padding_mode=padding_mode, device="meta")
        shape = out_channels, math.prod(checked.weight.shape[1:])
        self._set_up(*_drawn(shape, rank, bias, device, dtype))
        self._copy_options(checked)

    @classmethod
    def from_conv2d(cls, layer: nn.Conv2d, rank: int) -> Self:
        """Fit an ``nn.Conv2d``, which stays as it is."""
        _check_kind(layer, nn.Conv2d)
        return cls._converted(layer, rank)

    def forward(self, input: Tensor) -> Tensor:
        """(batch, in_channels, height, width) to (batch, out_channels, height', width')."""
        padding = self.padding
        if self.padding_mode != "zeros":
            input, padding = padded_input(self, input), (0, 0)
        return functional.conv2d(
            input, self.weight, self.bias, self.stride, padding, self.dilation, self.groups
        )

    def extra_repr(self) -> str:
        return self._empty_dense().extra_repr()

    def _copy_options(self, layer: Any) -> None:
        for name in self._OPTIONS:
            setattr(self, name, getattr(layer, name))

    def _empty_dense(self) -> nn.Module:
        options = {name: getattr(self, name) for name in self._OPTIONS}
        return nn.Conv2d(**options, bias=self.bias is not None, device="meta")

    def _as_weight(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(self.out_channels, -1, *self.kernel_size)


def padded_input(layer: nn.Conv2d | NMDConv2d, input: Tensor) -> Tensor:
    """What the convolution slides over."""
    sides = []
    for axis in 1, 0:
        if isinstance(layer.padding, str):
            both = layer.dilation[axis] * (layer.kernel_size[axis] - 1) * (layer.padding == "same")
        else:
            both = 2 * layer.padding[axis]
        sides += [both // 2, both - both // 2]
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    return functional.pad(input, sides, mode)


def _drawn(
    shape: tuple[int, int],
    rank: int,
    bias: bool,
    device: torch.device | str | None,
    dtype: torch.dtype | None,
) -> tuple[Any, nn.Parameter | None]:
    """A matrix and a bias with the variances that torch gives its linear layers."""
    bound = max(shape[1], 1) ** -0.5
    matrix = random_matrix(shape, rank, bound / 3**0.5, device, dtype)
    if not bias:
        return matrix, None
    return matrix, nn.Parameter(
        torch.empty(shape[0], device=device, dtype=dtype).uniform_(-bound, bound)
    )


def _check_kind(layer: nn.Module, kind: type[nn.Module]) -> None:
    if not isinstance(layer, kind):
        raise TypeError(f"This converts an nn.{kind.__name__}, not a {type(layer).__name__}.")

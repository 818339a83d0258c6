"""Linear, embedding and convolution layers whose weight is a packed matrix."""

from __future__ import annotations

import math
from importlib import import_module
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...models import PackedMatrix
from ...models.storage.tiled import Convolution, Linear, applied
from .base import NMDLayer
from .weights import LEAK, is_transposed_linear, source_parameter, weight_matrix

Pair = int | tuple[int, int]


class NMDLinear(NMDLayer, nn.Linear):  # type: ignore[misc, override]
    """``nn.Linear`` whose (out_features, in_features) weight is a signed NMD of that ``rank``.

    It starts with the dense layer's variance, and three entries in five at zero. Its gradient is a
    surrogate unless ``leak`` is 0.
    ``bias``, ``device`` and ``dtype`` are as in that layer.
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
        leak: float = LEAK,
    ) -> None:
        self._draw((out_features, in_features), rank, bias, leak, device, dtype)
        self.out_features, self.in_features = self.matrix.shape

    @classmethod
    def from_linear(cls, layer: nn.Module, rank: int, *, leak: float = LEAK) -> Self:
        """Fit ``layer``, an ``nn.Linear`` or GPT-2's ``Conv1D``, at ``rank``. It stays as it is.

        The new layer trains with that ``leak``.
        """
        if not is_transposed_linear(layer):
            _check_kind(layer, nn.Linear)
        return cls._converted(layer, rank, leak)

    def forward(self, input: Tensor) -> Tensor:
        """Maps an ``input`` (..., in_features) to (..., out_features)."""
        return linear(self, input)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, bias={self.bias is not None}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("_transposed_kind", None) is not None:  # format 1 had one class for both
            self.__class__ = _for_conv1d()
            state.update(nf=state["out_features"], nx=state["in_features"])
        nn.Module.__setstate__(self, state)

    @classmethod
    def _replacing(cls, layer: Any, matrix: PackedMatrix, same_bias: bool = True) -> Any:
        if is_transposed_linear(layer):
            return _for_conv1d()._replacing(layer, matrix, same_bias)
        return super()._replacing(layer, matrix, same_bias)

    def _empty_dense(self) -> nn.Module:
        return nn.Linear(self.in_features, self.out_features, self.bias is not None, device="meta")


def linear(layer: NMDLayer, input: Tensor) -> Tensor:
    if layer._may_cache():
        return functional.linear(input, layer._dense_matrix(), layer.bias)
    output, bias = applied(layer.matrix, Linear(), input), layer.bias
    return output if bias is None else output + bias.to(output)


def _for_conv1d() -> Any:
    return import_module(".conv1d", __package__).NMDConv1D


class NMDEmbedding(NMDLayer, nn.Embedding):  # type: ignore[override]
    """``nn.Embedding`` whose table is a signed NMD of that ``rank``; it computes only rows in use.

    Indices of any shape (…) give (…, embedding_dim).
    The row at ``padding_idx`` gets no gradient, and is zero unless a source layer's was not.
    ``num_embeddings``, ``device`` and ``dtype`` are as in the dense layer. Its gradient is a
    surrogate unless ``leak`` is 0.

    Attributes:
        max_norm: Always None.
        norm_type: Not used.
        scale_grad_by_freq: Always False.
        sparse: The gradients are dense, whatever a replaced layer had here.
    """

    max_norm, norm_type, scale_grad_by_freq, sparse = None, 2.0, False, False

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        rank: int,
        *,
        padding_idx: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        leak: float = LEAK,
    ) -> None:
        self._draw((num_embeddings, embedding_dim), rank, False, leak, device, dtype)
        if padding_idx is not None and not -num_embeddings <= padding_idx < num_embeddings:
            raise ValueError(f"padding_idx must be a row of the table, but is {padding_idx}.")
        self.num_embeddings, self.embedding_dim = self.matrix.shape
        self.padding_idx = None if padding_idx is None else padding_idx % num_embeddings
        self._zero_padding = True

    @classmethod
    def from_embedding(cls, layer: nn.Embedding, rank: int, *, leak: float = LEAK) -> Self:
        """Fit ``layer`` at ``rank``, to train with that ``leak``. It stays as it is."""
        _check_kind(layer, nn.Embedding)
        if layer.max_norm is not None or layer.scale_grad_by_freq:
            raise ValueError("NMDEmbedding has no max_norm or scale_grad_by_freq; unset them.")
        return cls._converted(layer, rank, leak)

    def forward(self, input: Tensor) -> Tensor:
        """Maps an ``input`` of indices, of any shape, to (..., embedding_dim)."""
        if self._may_cache() or _is_exported_to_onnx():
            return self._padded(functional.embedding(input, self._dense_matrix()), input)
        if input.is_floating_point():
            raise TypeError(f"An embedding takes integer indices, not {input.dtype}.")
        # A negative index is an error here, not a count from the end.
        return self._padded(self.matrix.rows(input.where(input >= 0, self.num_embeddings)), input)

    def extra_repr(self) -> str:
        return f"{self.num_embeddings}, {self.embedding_dim}, padding_idx={self.padding_idx}"

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self._zero_padding = True

    def _first_sizes(self, shape: tuple[int, int]) -> tuple[float, float]:
        return 1.0, 0.0

    def _padded(self, rows: Tensor, index: Tensor) -> Tensor:
        if self.padding_idx is None:
            return rows
        padding = (index == self.padding_idx)[..., None]
        return rows * ~padding if self._zero_padding else rows.detach().where(padding, rows)

    def _copy_options(self, layer: Any) -> None:
        super()._copy_options(layer)
        if not isinstance(layer, NMDEmbedding):
            row = layer.padding_idx
            # With no values to look at, keep the row as the packed matrix has it.
            is_meta = source_parameter(layer, "weight").is_meta  # type: ignore[union-attr]
            self._zero_padding = row is None or not (is_meta or weight_matrix(layer)[row].any())

    def _marker_shape(self) -> tuple[int, ...]:
        return (0,) if self._zero_padding else (0, 1)

    def _read_marker(self, marker: Tensor) -> None:
        self._zero_padding = marker.ndim == 1

    def _empty_dense(self) -> nn.Module:
        return nn.Embedding(*self.matrix.shape, padding_idx=self.padding_idx, device="meta")

    def _as_weight(self, matrix: Tensor) -> Tensor:
        return self._padded(matrix, torch.arange(len(matrix), device=matrix.device))


class NMDConv2d(NMDLayer, nn.Conv2d):  # type: ignore[misc, override]
    """``nn.Conv2d`` whose filters are the rows of a signed NMD of that ``rank``.

    It maps (batch, in_channels, height, width) to (batch, out_channels, new height, new width).
    ``kernel_size``, ``stride``, ``padding``, ``dilation``, ``groups``, ``bias``, ``padding_mode``,
    ``device`` and ``dtype`` are as in the dense layer. Its gradient is a surrogate unless ``leak``
    is 0.

    Attributes:
        out_channels: As in the dense layer.
        kernel_size: As in the dense layer.
        stride: As in the dense layer.
        padding: As in the dense layer.
        dilation: As in the dense layer.
        groups: As in the dense layer.
        padding_mode: As in the dense layer.
        transposed: False.
        output_padding: None on either side.
    """

    transposed, output_padding = False, (0, 0)
    out_channels: int
    kernel_size: tuple[int, int]
    stride: tuple[int, int]
    padding: str | tuple[int, int]
    dilation: tuple[int, int]
    groups: int
    padding_mode: Any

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
        leak: float = LEAK,
    ) -> None:
        sizes = in_channels, out_channels, kernel_size, stride, padding, dilation, groups
        checked = nn.Conv2d(*sizes, padding_mode=padding_mode, device="meta")
        shape = out_channels, math.prod(checked.weight.shape[1:])
        self._draw(shape, rank, bias, leak, device, dtype)
        self._copy_options(checked)

    @classmethod
    def from_conv2d(cls, layer: nn.Conv2d, rank: int, *, leak: float = LEAK) -> Self:
        """Fit ``layer`` at ``rank``, to train with that ``leak``. It stays as it is."""
        _check_kind(layer, nn.Conv2d)
        return cls._converted(layer, rank, leak)

    def forward(self, input: Tensor) -> Tensor:
        """Convolves an ``input`` of shape (batch, in_channels, height, width)."""
        padding = self.padding
        if self.padding_mode != "zeros" or isinstance(padding, str):
            input, padding = padded_input(self, input), (0, 0)
        options = self.stride, padding, self.dilation, self.groups
        if self._may_cache():
            return functional.conv2d(
                input, self._as_weight(self._dense_matrix()), self.bias, *options
            )
        batch = input[None] if input.ndim == 3 else input
        output = applied(self.matrix, Convolution(self._weight_shape()[1:], options), batch)
        if self.bias is not None:
            output = output + self.bias.to(output.dtype)[:, None, None]
        return output[0] if input.ndim == 3 else output

    def extra_repr(self) -> str:
        return self._empty_dense().extra_repr()

    def _empty_dense(self) -> nn.Module:
        sizes = self.in_channels, self.out_channels, self.kernel_size, self.stride, self.padding
        options = self.dilation, self.groups, self.bias is not None, self.padding_mode
        return nn.Conv2d(*sizes, *options, device="meta")

    def _as_weight(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(self._weight_shape())

    def _weight_shape(self) -> tuple[int, ...]:
        return self.out_channels, self.in_channels // self.groups, *self.kernel_size


def _is_exported_to_onnx() -> bool:
    """ONNX cannot search a sorted tensor, as finding single rows does."""
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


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


def _check_kind(layer: nn.Module, kind: type[nn.Module]) -> None:
    if not isinstance(layer, kind):
        raise TypeError(f"This converts an nn.{kind.__name__}, not a {type(layer).__name__}.")

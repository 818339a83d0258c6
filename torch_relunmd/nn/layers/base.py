"""What the NMD layers share."""

from __future__ import annotations

from typing import Any, Self

import torch
from torch import Tensor, nn

from ...models import PackedMatrix
from .weights import fitted_matrix, present_value, source_parameter, weight_matrix


class NMDLayer(nn.Module):
    """A layer that rebuilds its weight from ``matrix`` in each call.

    Attributes:
        matrix: The ``PackedMatrix`` that trains.
        bias: As in the dense layer.
        cache: Set it to keep the dense weight between calls that need no gradient. It is rebuilt
            when a parameter changes, except through ``.data``.
    """

    matrix: PackedMatrix
    bias: nn.Parameter | None
    _cached: tuple[list[tuple[int, int]], Tensor] | None
    _from_callback = False

    def _set_up(self, matrix: PackedMatrix, bias: nn.Parameter | None) -> None:
        self.matrix, self.cache = matrix, False
        self.register_parameter("bias", bias)
        self._cached = None

    @property
    def weight(self) -> Tensor:
        """The dense layer's weight, differentiable. Writing to it changes nothing."""
        return self._as_weight(self._dense_matrix())

    def to_dense(self) -> nn.Module:
        """A dense layer that gives the same outputs."""
        with torch.inference_mode(False), torch.no_grad():
            layer = self._empty_dense()
            trains = any(parameter.requires_grad for parameter in self.matrix.parameters())
            layer.weight = nn.Parameter(self._as_weight(self.matrix()).contiguous(), trains)
            if self.bias is not None:
                layer.bias = nn.Parameter(self.bias.clone(), self.bias.requires_grad)
        return layer.train(self.training)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cached": None}

    @classmethod
    def _converted(cls, layer: nn.Module, rank: int) -> Self:
        return cls._replacing(layer, fitted_matrix(weight_matrix(layer), rank), same_bias=False)

    @classmethod
    def _replacing(cls, layer: Any, matrix: PackedMatrix, same_bias: bool = True) -> Self:
        """A layer like ``layer``, dense or of this class, that holds ``matrix``."""
        new = cls.__new__(cls)
        nn.Module.__init__(new)
        bias = source_parameter(layer, "bias")
        if bias is not None and not (same_bias and bias is layer.bias):
            with torch.inference_mode(False):
                value = present_value(layer, "bias")
                assert value is not None
                bias = nn.Parameter(value.clone(), bias.requires_grad)
        assert bias is None or isinstance(bias, nn.Parameter)
        weights = (p for name, p in layer.named_parameters() if not name.startswith("bias"))
        new._set_up(matrix.requires_grad_(any(p.requires_grad for p in weights)), bias)
        new._copy_options(layer)
        return new.train(layer.training)

    def _copy_options(self, layer: Any) -> None:
        raise NotImplementedError

    def _empty_dense(self) -> nn.Module:
        """The dense layer, on the meta device."""
        raise NotImplementedError

    def _as_weight(self, matrix: Tensor) -> Tensor:
        return matrix

    def _dense_matrix(self) -> Tensor:
        if not self._may_cache():
            return self.matrix.forward()
        versions = [(p.data_ptr(), p._version) for p in self.matrix.parameters()]
        if self._cached is None or self._cached[0] != versions:
            with torch.inference_mode(False), torch.no_grad():
                self._cached = versions, self.matrix.forward()
        return self._cached[1]

    def _may_cache(self) -> bool:
        if torch.compiler.is_compiling():
            return False
        if not self.cache:
            self._cached = None
            return False
        trains = any(parameter.requires_grad for parameter in self.matrix.parameters())
        return not (trains and torch.is_grad_enabled())

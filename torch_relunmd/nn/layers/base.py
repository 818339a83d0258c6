"""What the NMD layers share."""

from __future__ import annotations

from abc import ABCMeta
from typing import Any, Self

import torch
from torch import Tensor, nn

from ... import checks
from ...models import PackedMatrix
from ...models.storage.bits import is_traced
from ...models.storage.read_only import lazily, read_only, refuse_write
from .weights import fitted_matrix, present_value, random_matrix, source_parameter, weight_matrix

_OWN_STATE = frozenset(
    [*vars(nn.Module()), "cache", "_cached", "_dense_kind", "_from_callback", "_hf_hook"]
)


class NMDLayer(nn.Module, metaclass=ABCMeta):
    """A layer that computes from ``matrix``, a tile at a time. It is its dense class too.

    Attributes:
        matrix: The ``PackedMatrix`` that stands for the weight.
        bias: As in the dense layer.
        cache: Set it to keep the dense weight between calls that need no gradient. It is rebuilt
            when a parameter changes.
    """

    matrix: PackedMatrix
    bias: nn.Parameter | None
    _cached: tuple[list[tuple[int, int]], list[Tensor], Tensor] | None
    _dense_kind: type[nn.Module] | None = None
    _from_callback = False

    def _set_up(self, matrix: PackedMatrix, bias: nn.Parameter | None) -> None:
        nn.Module.__init__(self)  # not the dense class's, which would make a weight
        self.matrix, self.cache = matrix, False
        self.register_parameter("bias", bias)
        self._cached = None

    @property
    def weight(self) -> Tensor:
        """The dense layer's weight, differentiable. A write to it raises a TypeError."""
        matrix = self.matrix
        if is_traced() or self._needs_gradients() or self.cache:
            return read_only(self._as_weight(self._dense_matrix()))
        # Many models ask only for its dtype, and some do so in each call.
        parts = matrix._parts().with_floats(lambda t: t.detach().clone())
        like, dtype = matrix._like(), matrix.dtype
        return lazily(
            lambda: self._as_weight(parts.dense(like).to(dtype)),
            self._weight_shape(),
            like.to(dtype),
        )

    @property
    def leak(self) -> float:
        """The share of its gradient that a zero inside the soft threshold passes to the factors.

        Above 0 the gradient is a surrogate, with which zeros can come back. Set it to 0 for the
        exact one. It changes no output. Layers from ``compress`` start with 0.
        """
        return self.matrix._leak

    @leak.setter
    def leak(self, share: float) -> None:
        self.matrix._leak = checks.real_number(share, "leak", 0, 1)

    def reset_parameters(self) -> None:
        """Draw the factors and the bias as a new layer does. One from ``compress`` refuses."""
        matrix, (deviation, bound) = self.matrix, self._first_sizes(self.matrix.shape)
        if matrix._layout.half or matrix._layout.coded or matrix.remainder or not matrix.rank:
            refuse_write()
        shape, dtype, device = matrix._outline()
        fresh = random_matrix(shape, matrix.rank, deviation, device, dtype)
        matrix.load_state_dict(fresh.state_dict())
        if self.bias is not None:
            nn.init.uniform_(self.bias, -bound, bound)

    def to_dense(self) -> nn.Module:
        """A dense layer that gives the same outputs."""
        with torch.inference_mode(False), torch.no_grad():
            layer = self._empty_dense()
            layer.__class__ = self._dense_kind or type(layer)
            vars(layer).update(_options(self))
            trains = any(parameter.requires_grad for parameter in self.matrix.parameters())
            layer.weight = nn.Parameter(self._as_weight(self.matrix()).contiguous(), trains)
            if self.bias is not None:
                layer.bias = nn.Parameter(self.bias.clone(), self.bias.requires_grad)
        return layer.train(self.training)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weight":
            refuse_write()
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cached": None}

    def _draw(
        self,
        shape: tuple[int, int],
        rank: int,
        bias: bool,
        leak: float,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        deviation, bound = self._first_sizes(shape)
        self._set_up(random_matrix(shape, rank, deviation, device, dtype), None)
        self.leak = leak
        if bias:
            drawn = torch.empty(shape[0], device=device, dtype=dtype).uniform_(-bound, bound)
            self.bias = nn.Parameter(drawn)

    def _first_sizes(self, shape: tuple[int, int]) -> tuple[float, float]:
        """The weight's deviation and the bias's bound, as torch gives its dense layer."""
        bound = max(shape[1], 1) ** -0.5
        return bound / 3**0.5, bound

    @classmethod
    def _converted(cls, layer: nn.Module, rank: int, leak: float) -> Self:
        new = cls._replacing(layer, fitted_matrix(weight_matrix(layer), rank), same_bias=False)
        new.leak = leak
        return new

    @classmethod
    def _replacing(cls, layer: Any, matrix: PackedMatrix, same_bias: bool = True) -> Self:
        """A layer like ``layer``, dense or of this class, that holds ``matrix``."""
        new = cls.__new__(cls)
        bias = source_parameter(layer, "bias")
        if bias is not None and not (same_bias and bias is layer.bias):
            with torch.inference_mode(False):
                value = present_value(layer, "bias")
                assert value is not None
                bias = nn.Parameter(value.clone(), bias.requires_grad)
        assert bias is None or isinstance(bias, nn.Parameter)
        weights = (p for name, p in layer.named_parameters() if not name.startswith("bias"))
        new._set_up(matrix.requires_grad_(any(p.requires_grad for p in weights)), bias)
        new._dense_kind = layer._dense_kind if isinstance(layer, NMDLayer) else type(layer)
        new.leak = layer.leak if isinstance(layer, NMDLayer) else 0.0
        new._copy_options(layer)
        return new.train(layer.training)

    def _copy_options(self, layer: Any) -> None:
        vars(self).update(_options(layer))

    def _empty_dense(self) -> nn.Module:
        """The dense layer, on the meta device."""
        raise NotImplementedError

    def _as_weight(self, matrix: Tensor) -> Tensor:
        return matrix

    def _weight_shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def _marker_shape(self) -> tuple[int, ...]:
        """Of the empty tensor that ``state_dict`` has in the weight's place."""
        return (0,)

    def _marker(self, shape: tuple[int, ...]) -> Tensor:
        return self.matrix.layout.new_empty(shape, dtype=self.matrix.dtype)

    def _read_marker(self, marker: Tensor) -> None:
        pass

    def _dense_matrix(self) -> Tensor:
        if not self._may_cache():
            return self.matrix.forward()
        # By their values, since fused optimizers and writes to .data leave versions alone.
        parameters = list(self.matrix.parameters())
        held = (*parameters, *self.matrix.buffers())
        versions = [(t.data_ptr(), 0 if t.is_inference() else t._version) for t in held]
        if (
            self._cached is None
            or self._cached[0] != versions
            or not all(map(torch.equal, self._cached[1], parameters))
        ):
            with torch.inference_mode(False), torch.no_grad():
                self._cached = versions, [p.clone() for p in parameters], self.matrix.forward()
        return self._cached[2]

    def _may_cache(self) -> bool:
        if not (self.cache or self._cached) or is_traced():
            return False
        if not self.cache:
            self._cached = None
        is_offloaded = any(parameter.is_meta for parameter in self.matrix.parameters())
        return self.cache and not (self._needs_gradients() or is_offloaded)

    def _needs_gradients(self) -> bool:
        return torch.is_grad_enabled() and any(p.requires_grad for p in self.matrix.parameters())

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not (keep_vars or is_traced()):
            # A dense network fails on its shape; a missing key would leave it random weights.
            destination[prefix + "weight"] = self._marker(self._marker_shape())

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *arguments: Any
    ) -> None:
        if (marker := take_marker(state_dict, prefix + "weight", arguments[-1])) is not None:
            self._read_marker(marker)
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def take_marker(state: dict[str, Any], key: str, errors: list[str]) -> Tensor | None:
    """Remove the empty tensor that a ``state_dict`` has in a dense weight's place."""
    marker: Tensor | None = state.pop(key, None)
    if marker is None or not marker.numel():
        return marker
    errors.append(
        f"{key} is dense, but this layer is compressed; call "
        "torch_relunmd.nn.decompress(net) first."
    )
    return None


def _options(layer: nn.Module) -> dict[str, Any]:
    """Its plain attributes: sizes, strides, and whatever other libraries have noted on it."""
    held = vars(layer).items()
    return {k: v for k, v in held if k not in _OWN_STATE | {"weight", "bias"} and not callable(v)}

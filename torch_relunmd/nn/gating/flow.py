"""Find the layers that feed only a ReLU, by following their outputs through a run."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.weak import WeakTensorKeyDictionary

from ...linalg import widened
from ...optim.activations.sample import MOST_ROWS, RowSample
from ..trace import Call, Listener, Operation, tensors_in
from ..trace.events import RESHAPES, TRANSPOSES

# These take no more than a shape from a tensor.
_BLIND = {
    "requires_grad", "zeros_like", "ones_like", "empty_like", "new_zeros", "new_ones", "new_empty",
    "new_tensor",
}  # fmt: skip
_BOOKKEEPING = vars(nn.Module()).keys() - {"_buffers"}
_POOLS = {"max_pool1d", "max_pool2d"}
_COMMUTE_WITH_RELU = {*RESHAPES, *TRANSPOSES, *_POOLS, "dropout", "dropout1d", "dropout2d"}


class Feed(NamedTuple):
    """A layer's output y reaches nothing but max(0, scale · y + shift).

    Attributes:
        scale: For each unit, from a BatchNorm in between; None without one, as is ``shift``.
        reader: The ``nn.Linear`` that alone reads the ReLU's output, unit for unit, or None.
    """

    scale: Tensor | None
    shift: Tensor | None
    reader: nn.Linear | None


class _Trace(NamedTuple):
    """What a tensor is: the output of the named layer, perhaps some operations later."""

    layer: str
    axis: int | None  # along which the units lie, while that is known
    norm: tuple[Tensor, Tensor] | None = None
    rectified: bool = False


class ReLUFlow(Listener):
    """Follows linear or convolutional ``layers``. All calls of a layer, in all batches, must agree.

    Attributes:
        rectified: The layers whose output reached a ReLU, each with any norm on the way.
        obstacles: For each layer whose output went anywhere else, where it went.
        samples: Of the inputs of the layers that have no obstacle, ``most_rows`` for each.
    """

    def __init__(
        self, net: nn.Module, layers: Mapping[str, nn.Module], most_rows: int = MOST_ROWS
    ) -> None:
        self._net, self._layers, self._traces = net, layers, WeakTensorKeyDictionary()
        self._linears = [module for module in net.modules() if isinstance(module, nn.Linear)]
        self._readers: dict[str, set[nn.Linear | None]] = {name: set() for name in layers}
        self.rectified: dict[str, tuple[Tensor, Tensor] | None] = {}
        self.obstacles: dict[str, str] = {}
        self.samples = {name: RowSample(most_rows) for name in layers}

    def sample(self, name: str, rows: Tensor) -> None:
        if name in self.samples:
            self.samples[name].add(rows)

    def feeds(self) -> dict[str, Feed]:
        """The layers that have fed a ReLU and nothing else."""
        found = {}
        for name, readers in self._readers.items():
            if name in self.rectified and name not in self.obstacles:
                scale, shift = self.rectified[name] or (None, None)
                found[name] = Feed(scale, shift, next(iter(readers)) if len(readers) == 1 else None)
        return found

    def returned(self, call: Call, output: Any) -> None:
        if call.is_of(self._layers) and isinstance(output, Tensor):
            axis = output.ndim - 1 - len(getattr(call.module, "kernel_size", ()))
            self._traces[output] = _Trace(call.name, axis)
        if not call.name:  # the network, or the function that runs a batch
            self._read(tensors_in(output), "the network hands out its output")
        if call.module is self._net:
            for module in self._net.modules():
                kept = [value for key, value in vars(module).items() if key not in _BOOKKEEPING]
                self._read(tensors_in(kept), "a module keeps its output")

    def after(self, operation: Operation) -> None:
        if operation.tensors and operation.name not in _BLIND:
            trace = self._traces.get(operation.tensors[0])
            followed = trace is not None and self._passes(trace, operation)
            reason = f"{operation.name} reads its output before any ReLU"
            self._read(operation.tensors[followed:], reason)

    def _read(self, tensors: list[Tensor], reason: str) -> None:
        for trace in filter(None, map(self._traces.get, tensors)):
            if trace.rectified:
                self._readers[trace.layer].add(None)
            else:
                self._rule_out(trace.layer, reason)

    def _rule_out(self, name: str, reason: str) -> None:
        self.obstacles.setdefault(name, reason)
        self.samples.pop(name, None)

    def _passes(self, trace: _Trace, operation: Operation) -> bool:
        """Whether it is a step on the way to a ReLU and its reader; if so, follow it."""
        name, source, results = operation.name, operation.tensors[0], operation.results
        if len(results) != 1 or not results[0].is_floating_point():
            return False
        if source.is_nested or source.layout != torch.strided:
            return False
        if name == "linear" and trace.rectified and trace.axis == source.ndim - 1:
            weight = operation.argument(1, "weight")
            readers = (
                layer for layer in self._linears if layer._parameters.get("weight") is weight
            )
            self._readers[trace.layer].add(next(readers, None))
            return True
        if name in _COMMUTE_WITH_RELU:
            trace = trace._replace(axis=_axis_after(name, source, trace.axis, results[0]))
        elif _is_relu(operation):
            if not _same(self.rectified.setdefault(trace.layer, trace.norm), trace.norm):
                self._rule_out(trace.layer, "it is normalised in more than one way")
            trace = trace._replace(rectified=True)
        elif operation.function is functional.batch_norm and trace[1:] == (1, None, False):
            if operation.kwargs["training"]:
                return False
            trace = trace._replace(norm=_scale_and_shift(operation))
        else:
            return False
        self._traces[results[0]] = trace
        return True


def _is_relu(operation: Operation) -> bool:
    if operation.name in ("clamp", "clip", "clamp_min"):
        least, most = operation.argument(1, "min"), operation.argument(2, "max")
        return most is None and least is not None and not torch.as_tensor(least).any()
    if operation.name in ("maximum", "max"):
        other, ndim = operation.argument(1, "other"), operation.tensors[0].ndim
        return isinstance(other, Tensor) and other.ndim <= ndim and not other.any()
    return operation.name == "relu"


def _axis_after(name: str, source: Tensor, axis: int | None, result: Tensor) -> int | None:
    if axis is None or name in _POOLS:
        return None
    for new, size in enumerate(result.shape):
        if name in TRANSPOSES:
            same = result.stride(new) == source.stride(axis)
        else:
            same = math.prod(result.shape[:new]) == math.prod(source.shape[:axis])
        if same and size == source.shape[axis]:
            return new
    return None


def _scale_and_shift(batch_norm: Operation) -> tuple[Tensor, Tensor]:
    (_, mean, variance), options = batch_norm.args, batch_norm.kwargs
    scale = (widened(variance) + options["eps"]).rsqrt()
    if options["weight"] is not None:
        scale = scale * options["weight"].detach()
    return scale, (0 if options["bias"] is None else options["bias"].detach()) - mean * scale


def _same(one: tuple[Tensor, Tensor] | None, other: tuple[Tensor, Tensor] | None) -> bool:
    if one is None or other is None:
        return one is other
    return all(map(torch.equal, one, other))

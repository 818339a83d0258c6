"""Find the layers that feed only a ReLU, by following their outputs through a run."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

# Names of torch functions, without the underscore of their in-place forms.
_BLIND = {
    "size", "dim", "numel", "stride", "len", "hash", "data_ptr", "element_size", "is_contiguous",
    "is_floating_point", "is_complex", "register_hook", "retain_grad", "requires_grad",
    "zeros_like", "ones_like", "empty_like", "new_zeros", "new_ones", "new_empty", "new_tensor",
    "shape", "ndim", "dtype", "device", "layout", "grad_fn", "is_leaf", "is_nested", "is_cuda",
    "is_cpu", "is_meta", "is_sparse",
}  # fmt: skip
# These commute with a ReLU.
_RESHAPING = {
    "view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "contiguous", "clone",
    "detach", "to", "type", "type_as", "float", "double", "half", "bfloat16",
    "dropout", "dropout1d", "dropout2d",
}  # fmt: skip
_TRANSPOSING = {"transpose", "swapaxes", "permute", "movedim", "t", "T", "mT"}
_POOLING = {"max_pool1d", "max_pool2d"}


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


class ReLUFlow(TorchFunctionMode):
    """Sees every torch function that the present thread calls, but not backward passes.

    ``layers`` are linear or convolutional. All calls of a layer, in all batches, must agree.

    Attributes:
        rectified: The layers whose output reached a ReLU.
        obstacles: For each layer whose output went anywhere else, where it went.
    """

    def __init__(self, layers: Mapping[str, nn.Module]) -> None:
        super().__init__()
        self._layers, self._paused = layers, False
        self._traces = WeakTensorKeyDictionary()
        self._linears: dict[int, nn.Linear] = {}
        self._norms: dict[str, tuple[Tensor, Tensor] | None] = {}
        self._readers: dict[str, set[nn.Linear | None]] = {}
        self.obstacles: dict[str, str] = {}

    @contextmanager
    def watching(self, net: nn.Module) -> Iterator[ReLUFlow]:
        """Run ``net`` inside this, in eval mode."""
        linears = (module for module in net.modules() if isinstance(module, nn.Linear))
        self._linears = {id(own._parameters.get("weight")): own for own in linears}
        with ExitStack() as hooks:
            for name, layer in self._layers.items():
                hook = partial(self._follow, name)
                hooks.enter_context(layer.register_forward_hook(hook, prepend=True))
            hooks.enter_context(net.register_forward_hook(self._after_network))
            with self:
                yield self

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For a hook of the caller's own, whose reading of a tensor must not count."""
        before, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = before

    def returned(self, output: object) -> None:
        """Note what a batch gave, where it was not run by calling the network itself."""
        self._read(output, "the network hands out its output")

    @property
    def rectified(self) -> set[str]:
        return set(self._norms)

    def feeds(self) -> dict[str, Feed]:
        """The layers that have fed a ReLU and nothing else."""
        found = {}
        for name in self._layers:
            if name in self._norms and name not in self.obstacles:
                readers = self._readers.get(name, set())
                reader = next(iter(readers)) if len(readers) == 1 else None
                scale, shift = self._norms[name] or (None, None)
                found[name] = Feed(scale, shift, reader)
        return found

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if not self._paused and self._traces and (name := _name(func)) not in _BLIND:
            if not args and "input" in kwargs:
                kwargs = dict(kwargs)
                args = (kwargs.pop("input"),)
            trace = self._traces.get(args[0]) if args and isinstance(args[0], Tensor) else None
            followed = trace is not None and self._passes(trace, func, args, kwargs, result)
            self._read((args[followed:], kwargs), f"{name} reads its output before any ReLU")
        return result

    def _follow(self, name: str, layer: nn.Module, _: object, output: object) -> None:
        if isinstance(output, Tensor):
            axis = output.ndim - 1 - len(getattr(layer, "kernel_size", ()))
            self._traces[output] = _Trace(name, axis)

    def _after_network(self, net: nn.Module, _: object, output: object) -> None:
        self.returned(output)
        for module in net.modules():
            kept = [value for key, value in vars(module).items() if key != "_modules"]
            self._read(kept, "a module keeps its output")

    def _read(self, holder: object, reason: str) -> None:
        for tensor in _tensors(holder):
            trace = self._traces.get(tensor)
            if trace is not None and trace.rectified:
                self._readers.setdefault(trace.layer, set()).add(None)
            elif trace is not None:
                self.obstacles.setdefault(trace.layer, reason)

    def _passes(
        self, trace: _Trace, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any
    ) -> bool:
        """Whether the call is a step on the way to a ReLU and its reader; if so, follow it."""
        name, source = _name(func), args[0]
        if not isinstance(result, Tensor) or not result.is_floating_point() or source.is_nested:
            return False
        if name == "linear" and trace.rectified and trace.axis == source.ndim - 1:
            reader = self._linears.get(id(args[1] if len(args) > 1 else kwargs["weight"]))
            self._readers.setdefault(trace.layer, set()).add(reader)
            return True
        if name in _RESHAPING | _TRANSPOSING | _POOLING:
            trace = trace._replace(axis=_axis_after(name, source, trace.axis, result))
        elif _is_relu(name, args, kwargs):
            if not _same(self._norms.setdefault(trace.layer, trace.norm), trace.norm):
                self.obstacles.setdefault(trace.layer, "it is normalised in more than one way")
            trace = trace._replace(rectified=True)
        elif func is functional.batch_norm and trace[1:] == (1, None, False):
            if kwargs["training"]:
                return False
            trace = trace._replace(norm=_scale_and_shift(args[1], args[2], kwargs))
        else:
            return False
        self._traces[result] = trace
        return True


def _name(func: Any) -> str:
    name: str = getattr(func, "__name__", "a function")
    if name == "__get__":  # a property
        name = getattr(func.__self__, "__name__", name)
    return name.strip("_")


def _is_relu(name: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> bool:
    if name in ("clamp", "clip", "clamp_min"):
        bounds = dict(zip(("min", "max"), args[1:], strict=False)) | dict(kwargs)
        return bounds.get("max") is None and not torch.as_tensor(bounds.get("min", 1)).any()
    if name in ("maximum", "max"):
        other = args[1] if len(args) > 1 else kwargs.get("other")
        return isinstance(other, Tensor) and other.ndim <= args[0].ndim and not other.any()
    return name == "relu"


def _axis_after(name: str, source: Tensor, axis: int | None, result: Tensor) -> int | None:
    if axis is None or name in _POOLING:
        return None
    for new, size in enumerate(result.shape):
        if name in _TRANSPOSING:
            same = result.stride(new) == source.stride(axis)
        else:
            same = math.prod(result.shape[:new]) == math.prod(source.shape[:axis])
        if same and size == source.shape[axis]:
            return new
    return None


def _scale_and_shift(
    mean: Tensor, variance: Tensor, options: Mapping[str, Any]
) -> tuple[Tensor, Tensor]:
    wide = variance.to(torch.promote_types(variance.dtype, torch.float32))
    scale = (wide + options["eps"]).rsqrt()
    if options["weight"] is not None:
        scale = scale * options["weight"].detach()
    return scale, (0 if options["bias"] is None else options["bias"].detach()) - mean * scale


def _same(one: tuple[Tensor, Tensor] | None, other: tuple[Tensor, Tensor] | None) -> bool:
    if one is None or other is None:
        return one is other
    return all(map(torch.equal, one, other))


def _tensors(holder: Any, depth: int = 6) -> Iterator[Tensor]:
    """Those in nested containers. The depth is bounded, since a container may hold itself."""
    if isinstance(holder, Tensor):
        yield holder
        return
    if isinstance(holder, Mapping):
        holder = list(holder.values())
    elif dataclasses.is_dataclass(holder) or type(holder).__name__ == "SimpleNamespace":
        holder = list(getattr(holder, "__dict__", {}).values())
    if depth and isinstance(holder, tuple | list):
        for part in holder:
            yield from _tensors(part, depth - 1)

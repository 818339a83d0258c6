"""Find attention among the operations that a network runs.

Attention is one of torch's functions for it, or three steps written out: a product gives *scores*,
a softmax turns them into *weights*, and a product of those with values gives the *output*. We mark
the tensors at each step, and pass the marks on through whatever lies between.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils.weak import WeakIdKeyDictionary

from ...linalg import without_autocast
from . import fused
from .layout import Attention
from .products import PRODUCTS, Operand, Product, read_product

_CASTS = {"to", "type", "type_as", "float", "double", "half", "bfloat16", "clone", "detach"}
_RESHAPES = {"view", "view_as", "reshape", "reshape_as", "contiguous", "flatten", "unflatten"}
_RESHAPES |= {"squeeze", "unsqueeze", *_CASTS}
_MOVES = {"permute", "transpose", "swapaxes", "swapdims", "movedim", "moveaxis", "t", "T", "mT"}
_MOVES |= {
    "getitem",
    "narrow",
    "select",
    "slice",
    "split",
    "chunk",
    "unbind",
    "expand",
    "expand_as",
}
_JOINS = {"cat", "concat", "concatenate", "stack"}
_ENTRYWISE = {"add", "sub", "mul", "div", "truediv", "multiply", "divide", "true_divide", "where"}
_ENTRYWISE |= {"masked_fill", "nan_to_num", "clamp", "clip", "clamp_min", "normalize", "dropout"}
_ENTRYWISE |= {"tril", "triu"}
_LAYERS = {"linear", "conv1d", "conv2d", "conv3d"}
_SOFTMAXES = {"softmax", "special_softmax", "safe_softmax", "gumbel_softmax"}


class Listener(Protocol):
    """Knows which modules are running."""

    @property
    def running(self) -> tuple[Any, ...]: ...

    def saw_softmax(self) -> None: ...

    def found(
        self, build: Callable[[Sequence[int]], Attention], began: tuple[Any, ...] | None = None
    ) -> Attention | None:
        """``build`` takes the shape of the module's input. None says that it is not wanted."""


class _Learned:
    """Computed from parameters alone."""


class _Scores(NamedTuple):
    """With a learned operand, only an axis of the other can be the keys; else it is a router."""

    shape: torch.Size | None = None
    learned_axes: Sequence[int] = ()
    key_counts: Sequence[int] = ()

    def may_attend(self, tensor: Tensor, axis: int) -> bool:
        learned = tensor.shape == self.shape and axis % tensor.ndim in self.learned_axes
        return self.shape is None or (not learned and tensor.shape[axis] in self.key_counts)


@dataclass
class Softmax:
    """A softmax of scores, and the calls that were running at the time."""

    began: tuple[Any, ...]
    keys: int | None  # None after a bare exponential, which may or may not get normalised
    used: bool = False
    partly: list[Attention] = field(default_factory=list)  # those that took only some of the keys


class _Weights(NamedTuple):
    softmax: Softmax
    before_dropout: Tensor | None = None


class _Output(NamedTuple):
    attention: Attention
    numbers: Tensor


class Operations(TorchFunctionMode):
    """Runs each operation as it is, and tells ``listener`` of any attention."""

    def __init__(self, net: nn.Module, listener: Listener) -> None:
        super().__init__()
        self._listener = listener
        self._marks = WeakIdKeyDictionary()
        # A buffer of more dimensions may be a cache of keys.
        self._tables = {id(buffer): buffer for buffer in net.buffers() if buffer.ndim <= 2}

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name, in_place = _name(func)
        # In this order, the keywords of each product are in that of its signature.
        keywords = sorted(kwargs, key=lambda key: (key != "input", key))
        tensors = _tensors((*args, *(kwargs[key] for key in keywords)))
        if name == "dropout" and tensors:
            self._keep_before_dropout(tensors[0], args, kwargs)
        if name == "flex_attention" and fused.flex_learns_scores(args[0], args[3]):
            raise ValueError(
                "While it is recorded, flex_attention runs uncompiled, and so gives no gradients "
                "to the tensors that its score_mod reads. Record under torch.no_grad()."
            )
        result = func(*args, **kwargs)
        results = tensors[:1] if name == "setitem" else _tensors([result])
        if tensors and results:
            call = _Call(name, in_place, func, args, kwargs, tensors, results)
            with torch._C.DisableTorchFunction():
                marks = self._marks_after(call)
            for tensor, mark in zip(results, marks or [None] * len(results), strict=True):
                if mark is not None:
                    self._marks[tensor] = mark
                elif tensor in self._marks:
                    del self._marks[tensor]
        return result

    def softmax_behind(self, tensor: Tensor) -> Softmax | None:
        """The softmax that gave ``tensor``, if that holds attention weights."""
        mark = self._marks.get(tensor)
        return mark.softmax if isinstance(mark, _Weights) and mark.softmax.keys else None

    def _mark(self, tensor: Tensor) -> Any:
        if isinstance(tensor, nn.Parameter) or id(tensor) in self._tables:
            return _Learned
        mark = self._marks.get(tensor)
        return None if isinstance(mark, _Output) and mark.attention.settled else mark

    def _marks_after(self, call: _Call) -> Sequence[Any] | None:
        name, count = call.name, len(call.results)
        # These take no more than a shape or a dtype from their other tensors.
        sources = call.tensors[:1] if name in _RESHAPES | _MOVES else call.tensors
        marks = [self._mark(tensor) for tensor in sources]
        if outputs := [mark for mark in marks if isinstance(mark, _Output)]:
            with aside(call.results[0].device):
                if followed := self._follow(call, outputs):
                    return followed
        if name in ("scaled_dot_product_attention", "flex_attention"):
            return [self._fused(call), *[None] * (count - 1)]
        if name == "multi_head_attention_forward":
            with aside(call.results[0].device):
                self._listener.found(lambda _: fused.multi_head(*call.args, **call.kwargs))
            return None
        if name in PRODUCTS and not call.results[0].is_nested:
            product = read_product(name, call.args, call.tensors, call.results[0])
            if product is not None and not self._talks_between_heads(product):
                return [self._multiplied(product)]
        scores = [mark for mark in marks if isinstance(mark, _Scores)]
        if scores and name in (*_SOFTMAXES, "exp"):
            return [self._softmax(call, scores[0])]
        if any(isinstance(mark, _Weights) for mark in marks):
            return self._carry_weights(call)
        if scores and (name not in _LAYERS or _mixes_heads(call.tensors[0], call.results[0])):
            return [min(scores, key=lambda own: own.shape is not None)] * count
        return [_Learned] * count if all(mark is _Learned for mark in marks) else None

    def _fused(self, call: _Call) -> _Output | None:
        output = call.results[0]

        def build(inputs: Sequence[int]) -> Attention:
            if output.is_nested:
                return Attention.refused("its inputs are nested tensors")
            read: Any = fused.flex if call.name == "flex_attention" else fused.dot_product
            attention: Attention = read(output, inputs, *call.args, **call.kwargs)
            return attention

        with aside(output.device):
            attention = self._listener.found(build) if output.numel() else None
            if attention is None or attention.settled:
                return None
            return _Output(attention, attention.numbers(output.device))

    def _softmax(self, call: _Call, scores: _Scores) -> _Weights | None:
        tensor = call.results[0]
        if call.name == "exp":
            return None if scores.shape else _Weights(Softmax(self._listener.running, None))
        axis = call.kwargs.get("dim", call.kwargs.get("axis", (*call.args[1:], None)[0]))
        axis = axis if isinstance(axis, int) else -1
        if not tensor.ndim or not tensor.numel() or not scores.may_attend(tensor, axis):
            return None
        self._listener.saw_softmax()
        return _Weights(Softmax(self._listener.running, tensor.shape[axis]))

    def _talks_between_heads(self, product: Product) -> bool:
        """Scores or weights, mixed across the heads by a learned matrix, stay what they were."""
        return any(
            isinstance(self._mark(own.tensor), _Scores | _Weights)
            and self._mark(other.tensor) is _Learned
            and other.tensor.ndim == 2
            and _mixes_heads(own.tensor, product.result.tensor)
            for own, other in product.orders()
        )

    def _multiplied(self, product: Product) -> _Output | _Scores | None:
        result = product.result
        for own, other in product.orders():
            if isinstance(mark := self._mark(own.tensor), _Weights):
                with aside(result.tensor.device):
                    return self._attended(product, own, other, mark)
        for own, other in product.orders():
            if self._mark(own.tensor) is _Learned and self._mark(other.tensor) is not _Learned:
                axes = [result.axes.index(axis) for axis in product.own_axes(own, other)]
                keys = product.sizes(product.own_axes(other, own))
                return _Scores(result.tensor.shape, axes, keys)
        return _Scores()

    def _attended(
        self, product: Product, weights: Operand, values: Operand, mark: _Weights
    ) -> _Output | None:
        result, softmax = product.result, mark.softmax
        keys = [axis for axis in weights.axes if axis not in result.axes]
        if not keys or not result.tensor.numel():
            return None
        queries = product.own_axes(weights, values)[-len(keys) :]
        features = product.own_axes(values, weights)
        features = [axis for axis in features if axis.isalpha()]  # the others are broadcast
        groups = [axis for axis in result.axes if axis not in queries + features]
        groups.sort(key=lambda axis: weights.axes.index(axis) if axis in weights.axes else -1)
        own = [axis for axis in groups if axis in weights.axes]
        tensor = weights.tensor if mark.before_dropout is None else mark.before_dropout
        tensor = tensor.detach().permute([weights.axes.index(a) for a in own + queries + keys])
        rows, width = (math.prod(product.sizes(axes)) for axes in (queries, features))
        tensor = tensor.reshape(*tensor.shape[: len(own)], rows, -1)
        tensor = tensor.expand(*product.sizes(groups), -1, -1)
        if softmax.used:
            for piece in softmax.partly:
                piece.refusal = "it applies its weights in pieces"
            return None
        if softmax.keys is None and not ((tensor.sum(-1) - 1).abs() < 0.02).any():
            return None
        softmax.used = True
        attention = self._listener.found(
            lambda inputs: Attention(tensor.__getitem__, tensor.shape[:-2], rows, width, inputs),
            softmax.began,
        )
        if attention is None:
            return None
        if tensor.shape[-1] < (softmax.keys or 0):
            softmax.partly.append(attention)
        axes = groups + queries + features
        numbers = attention.numbers(tensor.device).view(product.sizes(axes))
        numbers = numbers.permute([axes.index(axis) for axis in result.axes])
        attention.follow(numbers)
        return _Output(attention, numbers)

    def _keep_before_dropout(self, tensor: Tensor, args: Any, kwargs: Any) -> None:
        mark = self._mark(tensor)
        if isinstance(mark, _Weights) and mark.before_dropout is None:
            given = dict(zip(("input", "p", "train"), args, strict=False)) | kwargs
            if given["p"] and given.get("training", given.get("train")):
                with aside(tensor.device):
                    self._marks[tensor] = mark._replace(before_dropout=tensor.clone())

    def _carry_weights(self, call: _Call) -> list[_Weights] | None:
        weights = {id(t): m for t in call.tensors if isinstance(m := self._mark(t), _Weights)}
        tensor = next(tensor for tensor in call.tensors if id(tensor) in weights)
        mark, result = weights[id(tensor)], call.results[0]
        mixes = call.name in _LAYERS | PRODUCTS and _mixes_heads(tensor, result)
        entrywise = call.name in _ENTRYWISE and result.shape == tensor.shape
        if not (mixes or entrywise or call.name in _RESHAPES | _MOVES):
            return None
        if mark.before_dropout is None or call.name == "dropout":
            return [mark] * len(call.results)
        undropped = {key: own.before_dropout for key, own in weights.items()}
        with aside(result.device):
            return [_Weights(mark.softmax, own) for own in call.again(undropped)]

    def _follow(self, call: _Call, outputs: list[_Output]) -> list[_Output] | None:
        """Rearrange the numbers like the output, or settle for what they have shown so far."""
        attention, numbers = outputs[0]
        alone = all(own.attention is attention for own in outputs)
        if call.name in _ENTRYWISE and call.results[0].shape == numbers.shape:
            for other in outputs[1:]:
                if other.attention is not attention:
                    other.attention.settle()
            return outputs[:1]
        whole_join = call.name in _JOINS and alone and len(outputs) == len(call.tensors)
        if whole_join or call.name in _RESHAPES | _MOVES:
            marks = {
                id(t): m.numbers for t in call.tensors if isinstance(m := self._mark(t), _Output)
            }
            moved = call.again(marks)
            attention.follow(moved[0])
            return [_Output(attention, own) for own in moved]
        if call.name in _JOINS - {"stack"} and not alone:
            axis = call.kwargs.get("dim", (*call.args[1:], 0)[0]) % numbers.ndim
            for own in outputs:
                if own.attention.joined_along_queries(own.numbers, axis):
                    own.attention.refusal = "it attends to a few queries at a time"
        for own in outputs:
            own.attention.settle()
        return None


class _Call(NamedTuple):
    name: str
    in_place: bool
    func: Callable[..., Any]
    args: Sequence[Any]
    kwargs: dict[str, Any]
    tensors: list[Tensor]
    results: list[Tensor]

    def again(self, stand_ins: dict[int, Any]) -> list[Tensor]:
        """The results with other tensors for those of the given ids. No argument is written to."""

        def swapped(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(swapped, value))
            stand_in = stand_ins.get(id(value))
            return value if stand_in is None else stand_in

        if self.name in _RESHAPES:
            return [swapped(self.tensors[0]).reshape(self.results[0].shape)]
        args = [swapped(value) for value in self.args]
        if self.in_place:
            args[0] = args[0].clone()
        kwargs = {key: swapped(value) for key, value in self.kwargs.items() if key != "out"}
        return _tensors([self.func(*args, **kwargs)])


@contextmanager
def aside(device: torch.device) -> Iterator[None]:
    """For our own arithmetic amid the network's, which neither must notice of the other."""
    with (
        torch._C.DisableTorchFunction(),
        _disable_current_modes(),  # selective checkpointing counts the operations it sees
        torch.no_grad(),
        without_autocast(device),
    ):
        yield


def _name(func: Any) -> tuple[str, bool]:
    """One name for a function, its method, its operator and their in-place forms."""
    name = getattr(func, "__name__", "")
    if name == "__get__":
        name = getattr(func.__self__, "__name__", "")
    name = name.partition(".")[0]
    bare = name.strip("_")
    if name.startswith("__") and bare[:1] in "ir" and bare[1:] in _ENTRYWISE:
        return bare[1:], bare[0] == "i"
    return bare, name.endswith("_") and not name.endswith("__")


def _tensors(values: Iterable[Any]) -> list[Tensor]:
    groups = (value if isinstance(value, list | tuple) else (value,) for value in values)
    return [value for group in groups for value in group if isinstance(value, Tensor)]


def _mixes_heads(before: Tensor, after: Tensor) -> bool:
    return before.ndim == 4 and not before.is_nested and before.shape == after.shape

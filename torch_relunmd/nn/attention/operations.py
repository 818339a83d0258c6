"""Find attention among the operations that a network runs.

Attention is one of torch's functions for it, or three steps written out: a product gives *scores*,
a softmax turns them into *weights*, and a product of those with values gives the *output*. We mark
the tensors at each step, and pass the marks on through whatever lies between.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils.weak import WeakIdKeyDictionary

from ...linalg import without_autocast
from ..trace import Call, Listener, Operation, tensors_in
from ..trace.events import RESHAPES, TRANSPOSES
from . import fused
from .layout import Attention
from .products import PRODUCTS, Operand, Product, read_product

_PICKS = {"getitem", "narrow", "select", "slice", "split", "chunk", "unbind", "expand", "expand_as"}
_MOVES = RESHAPES | TRANSPOSES | _PICKS
_JOINS = {"cat", "concat", "concatenate", "stack"}
_ENTRYWISE = {"add", "sub", "mul", "div", "truediv", "multiply", "divide", "true_divide", "where"}
_ENTRYWISE |= {"masked_fill", "nan_to_num", "clamp", "clip", "clamp_min", "normalize", "dropout"}
_ENTRYWISE |= {"tril", "triu"}
_LAYERS = {"linear", "conv1d", "conv2d", "conv3d"}
_SOFTMAXES = {"softmax", "special_softmax", "safe_softmax", "gumbel_softmax"}

# Takes the shape of the input of the module that attends.
Build: TypeAlias = Callable[[Sequence[int]], Attention]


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
    """A softmax of scores, and the call in which it ran."""

    call: Call
    keys: int | None  # None after a bare exponential, which may or may not get normalised
    used: bool = False
    partly: list[Attention] = field(default_factory=list)  # those that took only some of the keys


class _Weights(NamedTuple):
    softmax: Softmax
    before_dropout: Tensor | None = None


class _Output(NamedTuple):
    attention: Attention
    numbers: Tensor


class AttentionFinder(Listener):
    """Tells ``found`` of each attention, with the calls in which it began and ended.

    ``found`` builds the attention if it wants it, and gives None otherwise.

    Attributes:
        with_softmax: The calls within which a softmax of scores has run.
    """

    def __init__(
        self, net: nn.Module, found: Callable[[Build, Call, Call], Attention | None]
    ) -> None:
        self._found, self._marks = found, WeakIdKeyDictionary()
        # A buffer of more dimensions may be a cache of keys.
        self._tables = {id(buffer): buffer for buffer in net.buffers() if buffer.ndim <= 2}
        self.with_softmax: set[Call] = set()

    def before(self, operation: Operation) -> None:
        if operation.name == "dropout" and operation.tensors:
            self._keep_before_dropout(operation)
        if operation.name == "flex_attention" and fused.flex_learns_scores(*operation.args):
            raise ValueError(
                "While it is recorded, flex_attention runs uncompiled, and so gives no gradients "
                "to the tensors that its score_mod reads. Record under torch.no_grad()."
            )

    def after(self, operation: Operation) -> None:
        if operation.tensors and operation.results:
            marks = self._marks_after(operation) or [None] * len(operation.results)
            for tensor, mark in zip(operation.results, marks, strict=True):
                if mark is not None:
                    self._marks[tensor] = mark
                elif tensor in self._marks:
                    del self._marks[tensor]

    def softmax_behind(self, output: Any) -> Softmax | None:
        """The softmax that gave ``output``, if that is a tensor of attention weights."""
        mark = self._marks.get(output) if isinstance(output, Tensor) else None
        return mark.softmax if isinstance(mark, _Weights) and mark.softmax.keys else None

    def _mark(self, tensor: Tensor) -> Any:
        if isinstance(tensor, nn.Parameter) or id(tensor) in self._tables:
            return _Learned
        mark = self._marks.get(tensor)
        return None if isinstance(mark, _Output) and mark.attention.settled else mark

    def _marks_after(self, op: Operation) -> Sequence[Any] | None:
        name, count = op.name, len(op.results)
        # These take no more than a shape or a dtype from their other tensors.
        sources = op.tensors[:1] if name in _MOVES else op.tensors
        marks = [self._mark(tensor) for tensor in sources]
        if outputs := [mark for mark in marks if isinstance(mark, _Output)]:
            with aside(op.results[0].device):
                if followed := self._follow(op, outputs):
                    return followed
        if name in ("scaled_dot_product_attention", "flex_attention"):
            return [self._fused(op), *[None] * (count - 1)]
        if name == "multi_head_attention_forward" and op.results[0].numel():
            with aside(op.results[0].device):
                self._found(lambda _: fused.multi_head(*op.args, **op.kwargs), op.call, op.call)
            return None
        if name in PRODUCTS and not op.results[0].is_nested:
            product = read_product(name, op.args, op.tensors, op.results[0])
            if product is not None and not self._talks_between_heads(product):
                return [self._multiplied(product, op.call)]
        scores = [mark for mark in marks if isinstance(mark, _Scores)]
        if scores and name in (*_SOFTMAXES, "exp"):
            return [self._softmax(op, scores[0])]
        if any(isinstance(mark, _Weights) for mark in marks):
            return self._carry_weights(op)
        if scores and (name not in _LAYERS or _mixes_heads(op.tensors[0], op.results[0])):
            return [min(scores, key=lambda mark: mark.shape is not None)] * count
        return [_Learned] * count if all(mark is _Learned for mark in marks) else None

    def _fused(self, op: Operation) -> _Output | None:
        output = op.results[0]

        def build(inputs: Sequence[int]) -> Attention:
            if output.is_nested:
                return Attention.refused("its inputs are nested tensors")
            read: Any = fused.flex if op.name == "flex_attention" else fused.dot_product
            attention: Attention = read(output, inputs, *op.args, **op.kwargs)
            return attention

        with aside(output.device):
            attention = self._found(build, op.call, op.call) if output.numel() else None
            if attention is None or attention.settled:
                return None
            return _Output(attention, attention.numbers(output.device))

    def _softmax(self, op: Operation, scores: _Scores) -> _Weights | None:
        tensor = op.results[0]
        if op.name == "exp":
            return None if scores.shape else _Weights(Softmax(op.call, None))
        axis = op.argument(1, "dim", "axis")
        axis = axis if isinstance(axis, int) else -1
        if not tensor.ndim or not tensor.numel() or not scores.may_attend(tensor, axis):
            return None
        self.with_softmax.update(op.call.outwards())
        return _Weights(Softmax(op.call, tensor.shape[axis]))

    def _talks_between_heads(self, product: Product) -> bool:
        """Scores or weights, mixed across the heads by a learned matrix, stay what they were."""
        return any(
            isinstance(self._mark(one.tensor), _Scores | _Weights)
            and self._mark(other.tensor) is _Learned
            and other.tensor.ndim == 2
            and _mixes_heads(one.tensor, product.result.tensor)
            for one, other in product.orders()
        )

    def _multiplied(self, product: Product, call: Call) -> _Output | _Scores | None:
        result = product.result
        for one, other in product.orders():
            if isinstance(mark := self._mark(one.tensor), _Weights):
                with aside(result.tensor.device):
                    return self._attended(product, one, other, mark, call)
        for one, other in product.orders():
            if self._mark(one.tensor) is _Learned and self._mark(other.tensor) is not _Learned:
                axes = [result.axes.index(axis) for axis in product.axes_from(one, other)]
                keys = product.sizes(product.axes_from(other, one))
                return _Scores(result.tensor.shape, axes, keys)
        return _Scores()

    def _attended(
        self, product: Product, weights: Operand, values: Operand, mark: _Weights, call: Call
    ) -> _Output | None:
        result, softmax = product.result, mark.softmax
        keys = [axis for axis in weights.axes if axis not in result.axes]
        if not keys or not result.tensor.numel():
            return None
        queries = product.axes_from(weights, values)[-len(keys) :]
        features = product.axes_from(values, weights)
        features = [axis for axis in features if axis.isalpha()]  # the others are broadcast
        groups = [axis for axis in result.axes if axis not in queries + features]
        groups.sort(key=lambda axis: weights.axes.index(axis) if axis in weights.axes else -1)
        held = [axis for axis in groups if axis in weights.axes]
        tensor = weights.tensor if mark.before_dropout is None else mark.before_dropout
        tensor = tensor.detach().permute([weights.axes.index(a) for a in held + queries + keys])
        rows, width = (math.prod(product.sizes(axes)) for axes in (queries, features))
        tensor = tensor.reshape(*tensor.shape[: len(held)], rows, -1)
        tensor = tensor.expand(*product.sizes(groups), -1, -1)
        if softmax.used:
            for piece in softmax.partly:
                piece.refusal = "it applies its weights in pieces"
            return None
        if softmax.keys is None and not ((tensor.sum(-1) - 1).abs() < 0.02).any():
            return None
        softmax.used = True
        attention = self._found(
            lambda inputs: Attention(tensor.__getitem__, tensor.shape[:-2], rows, width, inputs),
            softmax.call,
            call,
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

    def _keep_before_dropout(self, op: Operation) -> None:
        tensor, mark = op.tensors[0], self._mark(op.tensors[0])
        drops = op.argument(1, "p") and op.argument(2, "training", "train")
        if drops and isinstance(mark, _Weights) and mark.before_dropout is None:
            with aside(tensor.device):
                self._marks[tensor] = mark._replace(before_dropout=tensor.clone())

    def _carry_weights(self, op: Operation) -> list[_Weights] | None:
        weights = {id(t): m for t in op.tensors if isinstance(m := self._mark(t), _Weights)}
        tensor = next(tensor for tensor in op.tensors if id(tensor) in weights)
        mark, result = weights[id(tensor)], op.results[0]
        mixes = op.name in _LAYERS | PRODUCTS and _mixes_heads(tensor, result)
        entrywise = op.name in _ENTRYWISE and result.shape == tensor.shape
        if not (mixes or entrywise or op.name in _MOVES):
            return None
        if mark.before_dropout is None or op.name == "dropout":
            return [mark] * len(op.results)
        undropped = {key: m.before_dropout for key, m in weights.items()}
        with aside(result.device):
            return [_Weights(mark.softmax, moved) for moved in _again(op, undropped)]

    def _follow(self, op: Operation, outputs: list[_Output]) -> list[_Output] | None:
        """Rearrange the numbers like the output, or settle for what they have shown so far."""
        attention, numbers = outputs[0]
        alone = all(output.attention is attention for output in outputs)
        if op.name in _ENTRYWISE and op.results[0].shape == numbers.shape:
            for other in outputs[1:]:
                if other.attention is not attention:
                    other.attention.settle()
            return outputs[:1]
        whole_join = op.name in _JOINS and alone and len(outputs) == len(op.tensors)
        if whole_join or op.name in _MOVES:
            marks = {
                id(t): m.numbers for t in op.tensors if isinstance(m := self._mark(t), _Output)
            }
            moved = _again(op, marks)
            attention.follow(moved[0])
            return [_Output(attention, part) for part in moved]
        if op.name in _JOINS - {"stack"} and not alone:
            axis = op.argument(1, "dim", default=0) % numbers.ndim
            for output in outputs:
                if output.attention.joined_along_queries(output.numbers, axis):
                    output.attention.refusal = "it attends to a few queries at a time"
        for output in outputs:
            output.attention.settle()
        return None


@contextmanager
def aside(device: torch.device) -> Iterator[None]:
    """For our own arithmetic amid the network's, which neither must notice of the other."""
    # Selective checkpointing counts the operations that its dispatch mode sees.
    with _disable_current_modes(), torch.no_grad(), without_autocast(device):
        yield


def _again(op: Operation, stand_ins: dict[int, Any]) -> list[Tensor]:
    """Its results with other tensors for those of the given ids. No argument is written to."""
    if op.name in RESHAPES:
        source = stand_ins.get(id(op.tensors[0]))
        return [(op.tensors[0] if source is None else source).reshape(op.results[0].shape)]
    args, kwargs = op.arguments_with(stand_ins)
    if op.in_place:
        args[0] = args[0].clone()
    kwargs.pop("out", None)
    return tensors_in(op.function(*args, **kwargs))


def _mixes_heads(before: Tensor, after: Tensor) -> bool:
    return before.ndim == 4 and not before.is_nested and before.shape == after.shape

"""Run a network on calibration batches while listeners watch, and read its layers' inputs."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Collection, Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...linalg import exact_arithmetic
from ..layers.kinds import padded_input
from .batches import CalibrationError, Forward, call_on_batch, numbered_batches
from .events import RESHAPES, TRANSPOSES, Call, Listener, Operation
from .padding import real_tokens
from .tracer import Tracer

_ENTRIES_AT_ONCE = 1 << 24  # of patches, or of sparse rows made dense


def run_calibration(
    net: nn.Module,
    calibration: Any,
    forward: Forward | None,
    layers: Collection[nn.Module],
    listeners: Sequence[Listener],
    wants_gradients: Callable[[], bool] | None = None,
    after_batch: Callable[[Any], object] = lambda output: None,
) -> None:
    """In eval mode, once over the batches that are not empty. Each is one outermost call.

    Args:
        layers: As in ``Tracer``.
        wants_gradients: Asked before each batch. Without it none has them; parameters never do.
        after_batch: Takes each batch's output. No listener hears what it does.
    """
    with ExitStack() as undo:
        if wants_gradients is not None:
            undo.enter_context(torch.inference_mode(False))
            listeners = [_OrdinaryTensors(net, undo), *listeners]
            for parameter in net.parameters():  # or the graph would keep every layer's inputs
                if parameter.requires_grad and not parameter.is_inference():
                    undo.callback(parameter.requires_grad_(False).requires_grad_)
        undo.enter_context(evaluating(net))
        tracer = undo.enter_context(Tracer(net, layers, lambda: listeners).watching())
        for number, batch in numbered_batches(calibration):
            try:
                with torch.set_grad_enabled(wants_gradients is not None and wants_gradients()):
                    output = tracer.run(forward or call_on_batch, net, batch)
            except (RuntimeError, TypeError, ValueError, AttributeError, IndexError) as cause:
                if forward or cause is tracer.failure or isinstance(cause, torch.OutOfMemoryError):
                    raise
                raise CalibrationError(
                    f"The network failed on calibration batch {number} ({type(cause).__name__}: "
                    f"{cause}). Pass a list of batches, or forward=lambda net, batch: ... to run "
                    "one."
                ) from cause
            after_batch(output)
            del output  # with its graph, before the next batch needs the memory


@contextmanager
def evaluating(net: nn.Module) -> Iterator[None]:
    """Eval mode for a while; each module then gets its own mode back."""
    with ExitStack() as undo:
        if "torch._dynamo" in sys.modules:  # compiled code would not call new hooks
            undo.enter_context(torch.compiler.set_stance("force_eager"))
        for module in net.modules():
            undo.callback(setattr, module, "training", module.training)
        net.eval()
        yield


def shape_noise(noise: Tensor, logits: Tensor) -> None:
    """White noise gets the Hessian of the KL divergence at those logits as its covariance."""
    chances = logits.float().softmax(-1)
    noise.mul_(chances.sqrt()).addcmul_(chances, noise.sum(-1, keepdim=True), value=-1)


def not_finite(name: str) -> ValueError:
    return ValueError(
        f"The inputs of {name} hold NaN or infinity; check the calibration, and the weights that "
        "come before that layer."
    )


class LayerInputs(Listener):
    """Hands ``take`` a layer's name and dense rows of its input: real tokens, or patches.

    An embedding's rows are its indices, one in each.
    """

    def __init__(self, layers: Container[str], take: Callable[[str, Tensor], object]) -> None:
        self._layers, self._take = layers, take

    def returned(self, call: Call, output: Any) -> None:
        if call.is_of(self._layers):
            with exact_arithmetic(call.input.device):
                for rows in filter(len, _rows(call, call.input.detach())):
                    self._take(call.name, rows)


def _rows(call: Call, x: Tensor) -> Iterator[Tensor]:
    layer = call.module
    if isinstance(layer, nn.Embedding):
        yield (torch.cat(x.unbind()) if x.is_nested else x).reshape(-1, 1)
    elif isinstance(layer, nn.Conv2d):
        images = padded_input(layer, x[None] if x.ndim == 3 else x)
        each = math.prod((*images.shape[1:], *layer.kernel_size))
        for some in images.split(max(1, _ENTRIES_AT_ONCE // each)):
            patches = functional.unfold(some, layer.kernel_size, layer.dilation, 0, layer.stride)
            yield patches.mT.flatten(0, 1)
    elif x.is_nested:
        yield torch.cat(x.unbind()).flatten(0, -2)
    elif x.layout != torch.strided and x.ndim == 2:
        sparse, real = x.to_sparse_coo(), real_tokens(call, x)
        wanted = torch.arange(len(x), device=x.device) if real is None else real.nonzero()[:, 0]
        for some in wanted.split(max(1, _ENTRIES_AT_ONCE // x.shape[1])):
            yield sparse.index_select(0, some).to_dense()
    else:
        rows, real = x.to_dense().reshape(-1, x.shape[-1]), real_tokens(call, x)
        yield rows if real is None else rows[real]


class _OrdinaryTensors(Listener):
    """Autograd refuses tensors made under inference mode, so it gets others of the same memory."""

    def __init__(self, net: nn.Module, undo: ExitStack) -> None:
        # A custom autograd function is no operation, and may save what its module holds.
        for module in net.modules():
            held: Any
            for held in module._parameters, module._buffers:
                refused = {name: tensor for name, tensor in held.items() if _is_refused(tensor)}
                held.update({name: _ordinary(tensor) for name, tensor in refused.items()})
                undo.callback(held.update, refused)

    def before(self, operation: Operation) -> None:
        stand_ins = {id(x): _ordinary(x) for x in operation.tensors if _is_refused(x)}
        # A new shape would be lost with the stand-in.
        if stand_ins and not (operation.in_place and operation.name in RESHAPES | TRANSPOSES):
            operation.args, operation.kwargs = operation.arguments_with(stand_ins)


def _is_refused(tensor: Any) -> bool:
    is_plain = type(tensor) in (Tensor, nn.Parameter)
    return is_plain and tensor.is_inference() and not torch.is_inference_mode_enabled()


def _ordinary(tensor: Tensor) -> Tensor:
    if tensor.layout != torch.strided or tensor.is_nested:
        return tensor.detach().clone()
    place = tensor.untyped_storage(), tensor.storage_offset(), tensor.shape, tensor.stride()
    return tensor.new_empty(0).set_(*place)

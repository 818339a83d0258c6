"""Run a network on calibration batches, in the forms in which users have them."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

Forward: TypeAlias = Callable[[Any, Any], object]


class CalibrationError(ValueError, RuntimeError):
    """A batch does not suit the network. It is both kinds, as its causes are."""


def as_batches(calibration: Any) -> Iterable[Any]:
    """A lone tensor, array, mapping or (inputs, labels) pair is one batch."""
    if isinstance(calibration, Tensor | np.ndarray | Mapping) or _is_pair(calibration):
        return [calibration]
    iterable = isinstance(calibration, Iterable) or hasattr(calibration, "__getitem__")
    if isinstance(calibration, str | bytes) or not iterable:
        raise TypeError(
            "calibration takes batches of input, such as a list of tensors or a DataLoader, not "
            f"a {type(calibration).__name__}."
        )
    batches: Iterable[Any] = calibration
    return batches


def outputs(net: nn.Module, calibration: Any, forward: Forward | None) -> Iterator[object]:
    """What ``net`` gives on each batch. Use it inside ``evaluating``."""
    number = -1
    for number, batch in enumerate(as_batches(calibration)):
        try:
            output = (forward or call_on_batch)(net, batch)
        except (RuntimeError, TypeError, ValueError, AttributeError, IndexError) as cause:
            if forward is not None or isinstance(cause, torch.OutOfMemoryError):
                raise
            raise CalibrationError(
                f"The network failed on calibration batch {number} ({type(cause).__name__}: "
                f"{cause}). Pass a list of batches, or forward=lambda net, batch: ... to run one."
            ) from cause
        yield output
    if number < 0:
        raise ValueError("calibration gave no batches; pass a list of them.")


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


def call_on_batch(net: nn.Module, batch: Any) -> object:
    """A mapping gives keyword arguments, and a tuple or list as many as ``forward`` requires."""
    batch = for_network(batch, next((p for p in net.parameters() if p.is_floating_point()), None))
    arguments = inspect.signature(net.forward).parameters.values()
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    required = [argument.name for argument in positional if argument.default is argument.empty]
    if isinstance(batch, tuple | list):
        if not (len(required) != 1 and isinstance(batch[0], Mapping)):
            return net(*batch[: max(1, len(required))])
        batch = batch[0]
    if not isinstance(batch, Mapping):
        return net(batch)
    if len(required) == 1 and required[0] not in batch:  # it takes the mapping whole
        return net(batch)
    if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        batch = {a.name: batch[a.name] for a in arguments if a.name in batch}  # labels, ids
    return net(**batch)


def _is_pair(batch: Any) -> bool:
    """Whether it is inputs and labels. Batches of one network would be alike in kind."""
    if not isinstance(batch, tuple | list) or len(batch) < 2:
        return False
    if not all(isinstance(part, Tensor | np.ndarray) and part.ndim for part in batch):
        return False
    kinds = {(part.ndim, "float" in str(part.dtype)) for part in batch}
    return len(kinds) > 1 and len({len(part) for part in batch}) == 1


def for_network(batch: Any, like: Tensor | None, move: bool = True) -> Any:
    """With its arrays as tensors, and if ``move``, its tensors on the network's device."""
    if isinstance(batch, np.ndarray) and batch.dtype.kind in "biuf":
        dtype = like.dtype if like is not None and batch.dtype.kind == "f" else None
        batch = torch.tensor(np.ascontiguousarray(batch), dtype=dtype)
    if isinstance(batch, Tensor):
        return batch if like is None or like.is_meta or not move else batch.to(like.device)
    if isinstance(batch, Mapping):
        parts = {key: for_network(part, like, move) for key, part in batch.items()}
        return batch if all(parts[key] is batch[key] for key in parts) else parts
    if type(batch) in (tuple, list):
        return type(batch)(for_network(part, like, move) for part in batch)
    return batch

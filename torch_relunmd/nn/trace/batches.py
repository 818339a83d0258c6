"""Calibration batches, in the forms in which users have them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from .events import leaves

Forward: TypeAlias = Callable[[Any, Any], object]


class CalibrationError(ValueError, RuntimeError):
    """A batch does not suit the network. It is both kinds, as its causes are."""


def as_batches(calibration: Any) -> Iterable[Any]:
    """A lone tensor, array, mapping or (inputs, labels) pair is one batch."""
    if _is_array(calibration) or isinstance(calibration, Mapping) or _is_pair(calibration):
        return [calibration]
    iterable = isinstance(calibration, Iterable) or hasattr(calibration, "__getitem__")
    if isinstance(calibration, str | bytes) or not iterable:
        raise TypeError(
            "calibration takes batches of input, such as a list of tensors or a DataLoader, not "
            f"a {type(calibration).__name__}."
        )
    batches: Iterable[Any] = calibration
    return batches


def numbered_batches(calibration: Any) -> Iterator[tuple[int, Any]]:
    """Those that are not empty, each with its position among all. It is an error if none is."""
    found = False
    for number, batch in enumerate(as_batches(calibration)):
        if not _is_empty(batch):
            found = True
            yield number, batch
    if not found:
        raise ValueError("calibration gave no batches, or only empty ones; pass a list of them.")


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


def _is_array(part: Any) -> bool:
    return isinstance(part, Tensor | np.ndarray) or hasattr(part, "tocoo")  # SciPy's sparse ones


def _is_empty(batch: Any) -> bool:
    """Whether it is an empty list, or arrays without entries beside mere settings."""
    parts = [part for part in leaves(batch) if not isinstance(part, int | float | None)]
    if not parts:
        return isinstance(batch, list) and not batch
    return all(
        not part.numel() if isinstance(part, Tensor) else _is_array(part) and 0 in part.shape
        for part in parts
    )


def _is_pair(batch: Any) -> bool:
    """Whether it is inputs and labels. Batches of one network would be alike in kind."""
    if not isinstance(batch, tuple | list) or len(batch) < 2:
        return False
    if not all(_is_array(part) and part.ndim for part in batch):
        return False
    kinds = {(part.ndim, "float" in str(part.dtype)) for part in batch}
    return len(kinds) > 1 and len({part.shape[0] for part in batch}) == 1


def for_network(batch: Any, like: Tensor | None, move: bool = True) -> Any:
    """With its arrays as tensors, and if ``move``, its tensors on the network's device."""
    if hasattr(batch, "tocoo"):
        entries = batch.tocoo()
        places = torch.from_numpy(np.stack([entries.row, entries.col]))
        values = for_network(entries.data, like, move=False)
        batch = torch.sparse_coo_tensor(places, values, entries.shape, check_invariants=False)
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

"""Tell real tokens from padding, by the masks with which a network's modules are called."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .events import Call

# Hugging Face's masks are nonzero at real tokens, and torch's at padding.
_OF_INPUT = "attention_mask", "src_key_padding_mask", "tgt_key_padding_mask", "key_padding_mask"
_OF_MEMORY = "encoder_attention_mask", "memory_key_padding_mask"
_MEMORY = "encoder_hidden_states", "memory"
_IGNORED_LABEL = -100


class _Masks(NamedTuple):
    """Those of one call. Each is (batch, tokens), and true at real tokens."""

    of_input: Tensor | None
    memory: Tensor | None  # the encoder's output, if this is a decoder
    of_memory: Tensor | None
    of_decoder: Tensor | None
    has_decoder: bool
    batch_first: bool


_STACKS: WeakKeyDictionary[Call, list[_Masks]] = WeakKeyDictionary()


def real_tokens(call: Call, x: Tensor) -> Tensor | None:
    """Which rows of ``x``, (..., features) flattened, are real tokens; None if all are."""
    if x.is_nested:
        return None
    for mask, batch_first in _meant_for(x, call):
        for laid_out in (mask, mask.T) if batch_first else (mask.T, mask):
            if x.shape[:-1] in (laid_out.shape, (mask.numel(),)):
                return None if mask.all() else laid_out.flatten().to(x.device)
    return None


def _meant_for(x: Tensor, call: Call) -> Iterator[tuple[Tensor, bool]]:
    """The masks that may be meant for ``x``, from the innermost call outwards."""
    stack = _stack(call)
    memories = [masks.memory for masks in stack if masks.memory is not None]
    is_memory = _address(x) in map(_address, memories)
    for masks in stack:
        if masks.has_decoder:  # its input's mask is its encoder's; its own layers are the head
            in_decoder = not is_memory and (bool(memories) or masks is stack[0])
            mask = masks.of_decoder if in_decoder else masks.of_input
        else:
            mask = masks.of_memory if is_memory else masks.of_input
        if mask is not None:
            yield mask, masks.batch_first


def _stack(call: Call) -> list[_Masks]:
    if call not in _STACKS:
        _STACKS[call] = _read(call) + (_stack(call.caller) if call.caller else [])
    return _STACKS[call]


def _read(call: Call) -> list[_Masks]:
    """Nothing for a module that takes no mask. The network may take one among any keywords."""
    if call.module is None:
        return []
    try:
        names = list(inspect.signature(call.module.forward).parameters)
    except (TypeError, ValueError):  # built-in code has no signature
        names = []
    if call.name and {*_OF_INPUT, *_MEMORY}.isdisjoint(names):
        return []
    given = {**dict(zip(names, call.args, strict=False)), **call.kwargs}
    of_decoder, labels = _mask(given, "decoder_attention_mask"), given.get("labels")
    if of_decoder is None and isinstance(labels, Tensor) and labels.ndim == 2:
        of_decoder = labels.to_dense() != _IGNORED_LABEL
    masks = _Masks(
        # nn.Transformer hands each half its own mask.
        of_input=None if {"src", "tgt"} <= given.keys() else _mask(given, *_OF_INPUT),
        memory=next((given[key] for key in _MEMORY if isinstance(given.get(key), Tensor)), None),
        of_memory=_mask(given, *_OF_MEMORY),
        of_decoder=of_decoder,
        has_decoder="decoder_attention_mask" in names,
        batch_first=all(getattr(part, "batch_first", True) for part in call.module.modules()),
    )
    return [masks]


def _mask(given: Mapping[str, Any], *names: str) -> Tensor | None:
    for name in names:
        mask = given.get(name)
        if isinstance(mask, Tensor) and mask.ndim == 2 and mask.layout == torch.strided:
            additive = mask.is_floating_point() and bool((mask < 0).any())
            return mask == 0 if "padding" in name or additive else mask != 0
    return None


def _address(tensor: Tensor) -> int:
    return tensor.data_ptr() if tensor.layout == torch.strided else id(tensor)

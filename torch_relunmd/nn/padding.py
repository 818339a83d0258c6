"""Tell real tokens from padding, by the masks with which a network's modules are called."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

# Hugging Face's masks are nonzero at real tokens, and torch's at padding.
_OWN = "attention_mask", "src_key_padding_mask", "tgt_key_padding_mask", "key_padding_mask"
_OF_MEMORY = "encoder_attention_mask", "memory_key_padding_mask"
_MEMORY = "encoder_hidden_states", "memory"
_IGNORED_LABEL = -100


class _Call(NamedTuple):
    """A module that is running. Each mask is (batch, tokens), and true at real tokens."""

    own: Tensor | None
    memory: Tensor | None  # the encoder's output, if this is a decoder
    of_memory: Tensor | None
    of_decoder: Tensor | None
    has_decoder: bool
    batch_first: bool


class Padding:
    """Follows the modules that are running, so that a hook inside them can drop the padding."""

    def __init__(self) -> None:
        self._calls: list[_Call] = []

    @contextmanager
    def watching(self, net: nn.Module) -> Iterator[Padding]:
        with ExitStack() as hooks:
            for module in net.modules():
                names = _argument_names(module)
                if module is net or not {*_OWN, *_MEMORY}.isdisjoint(names):
                    inside = module.modules()
                    batch_first = all(getattr(own, "batch_first", True) for own in inside)
                    enter = partial(self._enter, names, batch_first)
                    hooks.enter_context(module.register_forward_pre_hook(enter, with_kwargs=True))
                    hooks.enter_context(module.register_forward_hook(self._leave, always_call=True))
            yield self

    def real(self, x: Tensor) -> Tensor | None:
        """Which rows of ``x``, (..., features) flattened, are real tokens; None if all are."""
        tokens = x.shape[:-1]
        for mask, batch_first in self._masks(x):
            for laid_out in (mask, mask.T) if batch_first else (mask.T, mask):
                if tokens in (laid_out.shape, (mask.numel(),)):
                    return None if mask.all() else laid_out.flatten().to(x.device)
        return None

    def rows(self, x: Tensor) -> Tensor:
        """The real tokens of ``x``, as (tokens, features)."""
        if x.is_nested:
            return torch.cat(x.unbind())
        real, rows = self.real(x), x.reshape(-1, x.shape[-1])
        return rows if real is None else rows[real]

    def _masks(self, x: Tensor) -> Iterator[tuple[Tensor, bool]]:
        """The masks that may be meant for ``x``, from the innermost call outwards."""
        memories = [call.memory for call in self._calls if call.memory is not None]
        is_memory = any(memory.data_ptr() == x.data_ptr() for memory in memories)
        for call in reversed(self._calls):
            if call.has_decoder:  # its own mask is its encoder's; its own layers are the head
                in_decoder = not is_memory and (bool(memories) or call is self._calls[-1])
                mask = call.of_decoder if in_decoder else call.own
            else:
                mask = call.of_memory if is_memory else call.own
            if mask is not None:
                yield mask, call.batch_first

    def _enter(
        self,
        names: list[str],
        batch_first: bool,
        _: nn.Module,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> None:
        given = dict(zip(names, args, strict=False)) | kwargs
        memory = next((given[k] for k in _MEMORY if isinstance(given.get(k), Tensor)), None)
        of_decoder, labels = _mask(given, "decoder_attention_mask"), given.get("labels")
        if of_decoder is None and isinstance(labels, Tensor) and labels.ndim == 2:
            of_decoder = labels != _IGNORED_LABEL
        own, of_memory = _mask(given, *_OWN), _mask(given, *_OF_MEMORY)
        has_decoder = "decoder_attention_mask" in names
        if {"src", "tgt"} <= given.keys():  # nn.Transformer hands each half its own mask
            own = None
        self._calls.append(_Call(own, memory, of_memory, of_decoder, has_decoder, batch_first))

    def _leave(self, *_: object) -> None:
        del self._calls[-1:]


def _argument_names(module: nn.Module) -> list[str]:
    try:
        return list(inspect.signature(module.forward).parameters)
    except (TypeError, ValueError):  # scripted and built-in code has no signature
        return []


def _mask(given: Mapping[str, Any], *names: str) -> Tensor | None:
    for name in names:
        mask = given.get(name)
        if isinstance(mask, Tensor) and mask.ndim == 2:
            additive = mask.is_floating_point() and bool((mask < 0).any())
            return mask == 0 if "padding" in name or additive else mask != 0
    return None

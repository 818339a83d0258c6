"""Gates in transformers' attention and cache interfaces. Import it only for such a network.

A gated layer sees the model's config through ``_Routed``, which names our attention function. The
model goes on making masks for its own implementation, to which dense calls are handed back.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, Cache
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer

from .cache import KeyValueCache
from .routing import STAND_IN, through_gate, transformers_home

_NAME = "torch_relunmd_gate"
_CACHE = "torch_relunmd_cache"  # the keyword by which a layer's cache reaches its attention
_UNSERVED = {
    "softcap": "it caps its scores",
    "s_aux": "it has learned sinks",
    "position_bias": "it adds a bias to its scores",
}


class _Routed:
    def __init__(self, config: Any) -> None:
        vars(self).update(_config=config, _attn_implementation=_NAME)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # copying asks for these before there is a config
            raise AttributeError(name)
        return getattr(self._config, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "_attn_implementation":  # which the model sets in its own config
            setattr(self._config, name, value)


class GrowingLayer(DynamicLayer, KeyValueCache):  # type: ignore[no-untyped-call]
    """Takes the place of a ``DynamicLayer``, whose other methods work on its views."""

    def update(self, key: Tensor, value: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        if not self.is_initialized:
            self.lazy_initialization(key, value)
        return self._append(key, value)

    def reset(self) -> None:
        super().reset()
        self._store = None

    def reorder_cache(self, beam_idx: torch.LongTensor) -> None:
        if not self._reordered(beam_idx):
            super().reorder_cache(beam_idx)


class GrowingWindow(DynamicSlidingWindowLayer, GrowingLayer):  # type: ignore[no-untyped-call]
    def update(self, key: Tensor, value: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        self.cumulative_length += key.shape[2]
        past = self.sliding_window - 1
        keys, values = GrowingLayer.update(self, key, value)
        if not getattr(self, "record_past", False):
            self.keys, self.values = keys[:, :, -past:], values[:, :, -past:]
        visible = past + key.shape[2]
        if keys.shape[2] > visible:
            return keys[:, :, -visible:], values[:, :, -visible:]
        return keys, values


_GROWING: dict[type, type] = {DynamicLayer: GrowingLayer, DynamicSlidingWindowLayer: GrowingWindow}


def route(module: Any, is_wanted: bool) -> None:
    if is_wanted and not isinstance(module.config, _Routed):
        module.config = _Routed(module.config)
        module.register_forward_pre_hook(_hand_on_cache, with_kwargs=True)
    elif not is_wanted and isinstance(module.config, _Routed):
        module.config = module.config._config
        for key in [k for k, hook in module._forward_pre_hooks.items() if hook is _hand_on_cache]:
            del module._forward_pre_hooks[key], module._forward_pre_hooks_with_kwargs[key]


def _hand_on_cache(module: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    cache: Any = next((x for x in (*kwargs.values(), *args) if isinstance(x, Cache)), None)
    cache = getattr(cache, "self_attention_cache", cache)
    layers, index = getattr(cache, "layers", None), getattr(module, "layer_idx", None)
    if layers is None or index is None or torch.compiler.is_compiling():
        return None
    if getattr(cache, "offloading", False):  # a store would keep the memory that it is to free
        return None
    while cache.layer_class_to_replicate and len(layers) <= index:
        layers.append(cache.layer_class_to_replicate())
    if index >= len(layers):
        return None
    if type(layers[index]) in _GROWING:
        for layer in layers:  # those without a gate too
            layer.__class__ = _GROWING.get(type(layer), type(layer))
    return args, kwargs | {_CACHE: layers[index]}


def _attention(
    module: Any, query: Tensor, key: Tensor, value: Tensor, attention_mask: Any, **options: Any
) -> Any:
    layer, scale, output = options.pop(_CACHE, None), options.get("scaling"), None
    cache = layer if isinstance(layer, KeyValueCache) else None
    arguments = query, key, value, attention_mask
    if stand_in := vars(module).get(STAND_IN):
        obstacles = [why for name, why in _UNSERVED.items() if options.get(name) is not None]
        if stand_in.latest:
            obstacles.append("it attends more than once for each token")
        if not module.is_causal:
            obstacles.append("it is not causal")
        if not isinstance(layer, KeyValueCache) or layer.keys.shape[1::2] != key.shape[1::2]:
            obstacles.append("its cache cannot hold codes, so a gate would save nothing")
        stand_in.obstacle = next(iter(obstacles), stand_in.obstacle)
        stand_in.window = getattr(layer, "sliding_window", None)
        output = stand_in(*arguments, scale, partial(_dense, module, *arguments, **options))
    elif not (options.get("output_attentions") or options.get("dropout")):
        output = through_gate(module, *arguments, scale, cache)
    return _dense(module, *arguments, **options) if output is None else (output, None)


def _dense(module: nn.Module, *arguments: Any, **options: Any) -> Any:
    home, config = transformers_home(module), vars(module)["config"]._config
    functions = home.ALL_ATTENTION_FUNCTIONS
    eager = getattr(home, "eager_attention_forward", functions["sdpa"])
    return functions.get(config._attn_implementation, eager)(module, *arguments, **options)


AttentionInterface.register(_NAME, _attention)

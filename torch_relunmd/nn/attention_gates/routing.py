"""How a module's attention reaches its gate, and when it stays dense."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .cache import KeyValueCache
from .gate import KeyGate

GATE = "key_gate"  # the name of a module's gate
STAND_IN = "_key_gate_stand_in"  # of what takes all its attention during calibration
_HIDDEN = -1e4  # an additive mask hides a key by this or less


def gated_attention(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *,
    mask: Tensor | None = None,
    scale: float | None = None,
    cache: KeyValueCache | None = None,
) -> Tensor:
    """Causal attention for hand-written networks, which ``gate_attention`` can then gate.

    It is dense until then, and afterwards for any call with more than one query.

    Args:
        module: The attention layer that calls this. It will hold the gate.
        query: (batch, heads, queries, width), after any rotary embedding. They are the last tokens.
        key: The same; it may have fewer heads, each shared by a group of the query's.
        value: As ``key``, with any width.
        mask: True at the keys that may be seen, besides causality: (batch, keys) or
            (batch, 1, queries, keys). It covers the cached keys too.
        scale: Of the scores. The default is 1 / √width.
        cache: The layer's past, to which ``key`` and ``value`` are added. Without it they are all
            the keys, and a gate saves no time, since it must compute all their codes.

    Returns:
        (batch, heads, queries, the width of ``value``).
    """
    if not query.ndim == key.ndim == value.ndim == 4:
        raise ValueError("Give the query, key and value as (batch, heads, tokens, width).")
    if mask is not None and (mask.dtype != torch.bool or mask.ndim not in (2, 4)):
        raise ValueError(
            "mask must be boolean, as (batch, keys) or (batch, 1, queries, keys). A gate cannot "
            "serve a bias on the scores."
        )
    if cache is not None:
        key, value = cache._append(key, value)
    mask = mask[:, None, None] if mask is not None and mask.ndim == 2 else mask
    output: Tensor | None
    if stand_in := vars(module).get(STAND_IN):
        output = stand_in(query, key, value, mask, scale)
    else:
        output = through_gate(module, query, key, value, mask, scale, cache)
        if output is not None and key.shape[2] > 2 * getattr(module, GATE).context:
            warnings.warn(_BEYOND_CALIBRATION, RuntimeWarning, stacklevel=2)
    if output is not None:
        return output.transpose(1, 2)
    is_causal = mask is None and query.shape[2] == key.shape[2]
    if not is_causal and query.shape[2] > 1:
        mask = causal(query, key) if mask is None else causal(query, key) & mask
    return functional.scaled_dot_product_attention(
        query, key, value, mask, is_causal=is_causal, scale=scale, enable_gqa=True
    )


_BEYOND_CALIBRATION = (
    "This context is over twice as long as the gate was fitted for, so it may pick badly. "
    "Calibrate at such positions, and pass gate_attention their range as context=."
)


def through_gate(
    module: nn.Module,
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    mask: Any,
    scale: float | None,
    cache: KeyValueCache | None,
) -> Tensor | None:
    """The gate's output; None if this call is to be dense."""
    gate: Any = module._modules.get(GATE)
    if gate is None or query.shape[2] != 1 or keys.shape[2] <= gate.keys:
        return None
    if mask is not None and (mask := allowed_keys(mask, query, keys)) is None:
        return None
    scale = query.shape[3] ** -0.5 if scale is None else scale
    output: Tensor = gate.forward(query, keys, values, mask, scale, cache)
    return output


def allowed_keys(mask: Any, query: Tensor, keys: Tensor) -> Tensor | None:
    """As (batch, 1, queries, keys); None if the mask does more than hide keys from all heads."""
    if not isinstance(mask, Tensor) or not (mask.ndim == 2 or mask.shape[1] == 1):
        return None
    if mask.ndim == 2:  # as flash attention takes it
        mask = mask[:, None, None].bool()
    if mask.dtype != torch.bool:
        if not torch.compiler.is_compiling() and ((mask != 0) & (mask > _HIDDEN * 0.99)).any():
            return None
        mask = mask == 0
    allowed: Tensor = mask[..., : keys.shape[2]]
    return allowed.expand(len(query), 1, query.shape[2], keys.shape[2])


def causal(query: Tensor, keys: Tensor) -> Tensor:
    queries, length = query.shape[2], keys.shape[2]
    return query.new_ones((queries, length), dtype=torch.bool).tril(length - queries)


def set_gate(module: nn.Module, gate: KeyGate | None) -> None:
    if module._modules.get(GATE) is not gate:
        module._modules.pop(GATE, None)
        if gate is not None:
            module._modules[GATE] = gate.train(module.training)
        reroute(module)


def reroute(module: nn.Module) -> None:
    """Send a transformers layer's attention here while it has a gate or a stand-in."""
    if transformers_home(module) is not None:
        from .hugging_face import route

        route(module, GATE in module._modules or STAND_IN in vars(module))


def transformers_home(module: nn.Module) -> Any:
    """The Python module that defines this layer, if it attends by transformers' interface."""
    if not (hasattr(module, "is_causal") and hasattr(vars(module).get("config"), "to_dict")):
        return None
    homes = (sys.modules.get(kind.__module__) for kind in type(module).__mro__)
    return next((home for home in homes if hasattr(home, "ALL_ATTENTION_FUNCTIONS")), None)

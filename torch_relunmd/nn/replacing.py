"""Put packed layers into a network, or dense ones back, and keep other libraries in step."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from ..models import PackedMatrix
from .layers.base import NMDLayer
from .layers.kinds import NMDEmbedding
from .selectors import stand_in, tied_groups


def holding(
    net: nn.Module, matrices: Mapping[str, PackedMatrix], biases: Mapping[str, Tensor] | None = None
) -> dict[str, NMDLayer]:
    """For each named layer, one like it that holds that matrix, and perhaps another bias."""
    new: dict[str, Any] = {}
    for name, matrix in matrices.items():
        layer = net.get_submodule(name)
        kind = stand_in(layer)
        assert kind is not None
        new[name] = kind._replacing(layer, matrix)
        if biases and name in biases and (old := new[name].bias) is not None:
            with torch.inference_mode(False):
                new[name].bias = nn.Parameter(biases[name].to(old, copy=True), old.requires_grad)
    for group in tied_groups(new):
        for layer in group.values():
            if len(group) > 1 and isinstance(layer, NMDEmbedding):
                layer._zero_padding = False  # all must see the one weight
    return new


def dense_successors(layers: Mapping[str, Any]) -> dict[str, nn.Module]:
    """Their dense layers, with the same biases, hooks and ties."""
    dense = {name: layer.to_dense() for name, layer in layers.items()}
    for group in tied_groups(layers):
        for name, layer in group.items():
            dense[name].weight = dense[next(iter(group))].weight
            if layer.bias is not None:
                dense[name].bias = layer.bias
            hooks = {k: v for k, v in vars(layer).items() if "_hook" in k and k != "_hf_hook"}
            vars(dense[name]).update(hooks)
    return dense


def packed_layers_in(net: nn.Module) -> dict[str, NMDLayer]:
    return {name: layer for name, layer in net.named_modules() if isinstance(layer, NMDLayer)}


def replace_layers(net: nn.Module, new: Mapping[str, nn.Module]) -> None:
    """Put each layer in the named one's place, and wherever else that one is used."""
    successors = {}
    for name, layer in new.items():
        successors[id(old := net.get_submodule(name))] = layer
        if "_hf_hook" in vars(old):
            import_module("accelerate.hooks").add_hook_to_module(layer, old._hf_hook)
    for parent in list(net.modules()):
        # Not by setattr, which a wrapper may pass on to what it wraps.
        children = parent._modules
        children.update({k: successors[id(v)] for k, v in children.items() if id(v) in successors})
    pretrained = getattr(sys.modules.get("transformers.modeling_utils"), "PreTrainedModel", ())
    if new and (models := [module for module in net.modules() if isinstance(module, pretrained)]):
        import_module(".pretrained", __package__).follow_layers(models)


def refuse_offloaded(net: nn.Module, action: str) -> None:
    """Its tensors have no values between calls, and each call brings the old ones back."""
    for name, module in net.named_modules():
        hook = vars(module).get("_hf_hook")
        if any(getattr(part, "offload", False) for part in getattr(hook, "hooks", [hook])):
            raise ValueError(
                f"Cannot {action} while accelerate offloads {name or 'the network'}. Use a "
                "device_map that offloads nothing, or call "
                "accelerate.hooks.remove_hook_from_submodules(net); offload afterwards."
            )

"""Find layers in a network, and tell which can be replaced."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any, TypeAlias

from torch import nn
from torch.nn.utils.prune import BasePruningMethod

from .gating.state import gate_obstacle
from .layers.base import NMDLayer
from .layers.experts import UNSTACKED, stacks_in
from .layers.kinds import NMDConv2d, NMDEmbedding, NMDLinear
from .layers.scaled import is_scaled, scaled_stand_in
from .layers.weights import is_transposed_linear, source_parameter

Selector: TypeAlias = str | type[nn.Module]
Selection: TypeAlias = Selector | Iterable[Selector]

_STAND_INS: dict[type[nn.Module], type[NMDLayer]] = {
    nn.Linear: NMDLinear,
    nn.Embedding: NMDEmbedding,
    nn.Conv2d: NMDConv2d,
}


def stand_in(layer: nn.Module) -> type[NMDLayer] | None:
    """The class that can take this layer's place."""
    if is_transposed_linear(layer):
        return NMDLinear
    if is_scaled(layer):
        return scaled_stand_in(layer)
    return next((new for old, new in _STAND_INS.items() if isinstance(layer, old)), None)


def read_selection(selection: Selection, name: str) -> tuple[Selector, ...]:
    selectors = (
        tuple(selection)
        if isinstance(selection, Iterable) and not isinstance(selection, str)
        else (selection,)
    )
    for selector in selectors:
        if not isinstance(selector, str | type):
            raise TypeError(
                f"{name} takes names, patterns such as '*.mlp.*' and module classes, not a "
                f"{type(selector).__name__}."
            )
    return selectors


def matching(
    net: nn.Module,
    selectors: Iterable[Selector],
    eligible: Callable[[nn.Module], object],
    inside: bool,
) -> dict[str, nn.Module]:
    """The eligible modules that a selector names; with ``inside``, also those within a named one.

    A name may leave out leading parts. A selector that finds nothing is an error.
    """
    modules = dict(net.named_modules())
    candidates = [name for name, module in modules.items() if eligible(module)]
    chosen: set[str] = set()
    for selector in selectors:
        hits = {name for name, module in modules.items() if _matches(selector, name, module)}
        found = {name for name in candidates if hits & (_lineage(name) if inside else {name})}
        if not found:
            listed = ", ".join(filter(None, candidates[:12])) or "none"
            raise ValueError(
                f"No layer matches {getattr(selector, '__name__', selector)!r}. Those that could "
                f"be chosen: {listed}{', …' if len(candidates) > 12 else ''}."
            )
        chosen |= found
    return {name: modules[name] for name in candidates if name in chosen}


def check_network(net: object) -> None:
    if not isinstance(net, nn.Module):
        raise TypeError(f"net must be an nn.Module, not a {type(net).__name__}.")


def chosen_and_excluded(
    net: nn.Module,
    layers: Selection | None,
    exclude: Selection,
    eligible: Callable[[nn.Module], object],
) -> tuple[dict[str, nn.Module], dict[str, nn.Module]]:
    """The eligible layers that the arguments ``layers=`` and ``exclude=`` leave, and take out."""
    selectors = ("*",) if layers is None else read_selection(layers, "layers")
    chosen = matching(net, selectors, eligible, inside=True)
    excluded = matching(net, read_selection(exclude, "exclude"), eligible, inside=True)
    return {name: layer for name, layer in chosen.items() if name not in excluded}, excluded


def choose_layers(
    net: nn.Module, layers: Selection | None, exclude: Selection
) -> dict[str, nn.Module]:
    check_network(net)
    if stand_in(net):
        raise ValueError("A lone layer cannot be replaced in place; wrap it in nn.Sequential.")
    if not (chosen := chosen_and_excluded(net, layers, exclude, stand_in)[0]):
        raise ValueError("No layer is left to compress; choose more, or exclude fewer.")
    return chosen


def owner_counts(net: nn.Module) -> Counter[int]:
    """By a parameter's id, how many modules hold it."""
    return Counter(id(p) for module in net.modules() for p in module.parameters(recurse=False))


def weight_holder(layer: nn.Module) -> Any:
    """What tied layers have in common."""
    return layer.matrix if isinstance(layer, NMDLayer) else source_parameter(layer, "weight")


def tied_groups(layers: Mapping[str, nn.Module]) -> list[dict[str, nn.Module]]:
    """The layers of each weight."""
    groups: dict[object, dict[str, nn.Module]] = defaultdict(dict)
    for name, layer in layers.items():
        # A parametrised weight is made anew whenever it is read.
        is_made = not isinstance(layer, NMDLayer) and next(layer.children(), None) is not None
        groups[name if is_made else id(weight_holder(layer))][name] = layer
    return list(groups.values())


def obstacles(net: nn.Module, layers: Mapping[str, nn.Module]) -> dict[str, str]:
    """For each layer that must stay as it is, the reason."""
    found = {name: why for name, layer in layers.items() if (why := _obstacle(layer))}
    owners = defaultdict(list)
    for name, module in net.named_modules():
        for held in *module.parameters(recurse=False), *module.children():
            owners[id(held)].append(name)

    def together(names: list[str], bond: str) -> None:
        if stays := next((name for name in names if name in found or name not in layers), None):
            why = f"{bond} {stays}, which {'stays' if stays in layers else 'was not chosen'}"
            found.update({name: why for name in names if name in layers and name not in found})

    for group in tied_groups({k: layer for k, layer in layers.items() if k not in found}):
        names = owners[id(weight_holder(next(iter(group.values()))))]
        together([name or "the network" for name in names], "its weight is tied to that of")
        ways = {(is_transposed_linear(m), id(getattr(m, "weight_mask", 0))) for m in group.values()}
        if len(ways) > 1:
            found |= dict.fromkeys(group, "its weight is tied to a transposed or a pruned one")
    for name, experts in stacks_in(net).items():
        together([f"{name}.{number}" for number in range(len(experts))], "it is stacked with")
    return {name: found[name] for name in layers if name in found}


def layers_by_key(net: nn.Module) -> dict[str, str]:
    """From what ``state_dict`` calls each layer that could be compressed, to its module's name.

    A shared layer has several keys. Wrappers, as for activation checkpointing, hide their names.
    """
    keys = defaultdict(list)
    for key, tensor in net.state_dict(keep_vars=True).items():
        keys[id(tensor)].append(key)
    names = defaultdict(list)
    for name, module in net.named_modules(remove_duplicate=False):
        names[id(module)].append(name)
    found: dict[str, str] = {}
    for name, layer in net.named_modules():
        if stand_in(layer):
            is_packed = isinstance(layer, NMDLayer)
            mark = weight_holder(layer).layout if is_packed else weight_holder(layer)
            prefixes = {key.rsplit(".", 1 + is_packed)[0] for key in keys[id(mark)]}
            # A tied weight has the keys of other layers too.
            found |= dict.fromkeys(sorted(prefixes & {*names[id(layer)]} or prefixes), name)
    return found


def _matches(selector: Selector, name: str, module: nn.Module) -> bool:
    if isinstance(selector, str):
        names = {name, f".{name}".replace(f".{UNSTACKED}.", ".")[1:]}
        return any(fnmatchcase(n, selector) or fnmatchcase(n, f"*.{selector}") for n in names)
    return isinstance(module, selector)


def _lineage(name: str) -> set[str]:
    parts = name.split(".")
    return {".".join(parts[:length]) for length in range(len(parts) + 1)}


def _obstacle(layer: nn.Module) -> str | None:
    if reason := gate_obstacle(layer):
        return reason
    hooks = (*layer._forward_pre_hooks.values(), *layer._forward_hooks.values())
    if any(not isinstance(hook, BasePruningMethod) for hook in hooks):
        return "it has forward hooks, which a new layer would lose"
    if isinstance(layer, NMDLayer):
        return None
    plain = next((old for old in _STAND_INS if isinstance(layer, old)), type(layer))
    weight, held = source_parameter(layer, "weight"), [*layer._parameters, *layer._buffers]
    if is_scaled(layer):
        plain, held = type(layer), [*layer._parameters]
    if is_transposed_linear(layer):
        plain = next(kind for kind in type(layer).__mro__[::-1] if kind.__name__ == "Conv1D")
    # accelerate wraps `forward`, and its hook passes to the new layer.
    forward = getattr(layer, "_old_forward" if "_hf_hook" in vars(layer) else "forward")
    if getattr(forward, "__func__", None) is not plain.forward:
        return "it has a forward of its own"
    if not isinstance(weight, nn.Parameter) or next(layer.children(), None) is not None:
        return "its weight is parametrised"
    if any(not name.startswith(("weight", "bias")) for name in held):
        return "it holds more than a weight and a bias"
    if weight.is_meta or isinstance(weight, nn.UninitializedParameter):
        return "its weight has no values yet"
    if isinstance(layer, nn.Embedding) and (layer.max_norm is not None or layer.scale_grad_by_freq):
        return "it uses max_norm or scale_grad_by_freq"
    return None if weight.any() else "its weight is all zero, which would leave nothing to train"

"""Put gates into a network, take them out, and describe them for a file.

A layer changes its class and stays the same object, so that references to it and to its
parameters stay good.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import torch
from torch import nn

from ..attention_gates.gate import LEAST_KEYS, KeyGate
from ..attention_gates.routing import GATE, set_gate
from .layers import GatedLinear, Predictor, SparseInputLinear, lay_out

Undo = Callable[[], None]

FORMAT = 2  # which adds attention; gates without it are described in format 1
_OURS = GatedLinear, SparseInputLinear
_DAMAGED = "The description of the gates is damaged; save the network again."


def convert(layer: nn.Linear, kind: type[nn.Linear], predictor: Predictor | None = None) -> None:
    """Make a layer plain, gated, or the reader of a gated one."""
    if (kind is SparseInputLinear) != isinstance(layer, SparseInputLinear):
        lay_out(layer.weight, by_column=kind is SparseInputLinear)
    layer._modules.pop("predictor", None)
    layer.__class__ = kind
    if predictor is not None:
        layer.predictor = predictor.train(layer.training)


def snapshot(net: nn.Module) -> Undo:
    """A function that brings back the gates that ``net`` has now, and no others."""
    layers: list[Any] = [layer for layer in net.modules() if type(layer) in (nn.Linear, *_OURS)]
    before = [(layer, type(layer), layer._modules.get("predictor")) for layer in layers]
    key_gates: list[Any] = [(module, module._modules.get(GATE)) for module in net.modules()]

    def undo() -> None:
        for layer, kind, predictor in before:
            if (type(layer), layer._modules.get("predictor")) != (kind, predictor):
                convert(layer, kind, predictor)
        for module, gate in key_gates:
            set_gate(module, gate)
        guard_saving(net)

    return undo


def remove_gates(net: nn.Module) -> Undo:
    """Make every gated layer, and its reader, the ``nn.Linear`` that it was; attention too."""
    undo = snapshot(net)
    for layer in list(net.modules()):
        if isinstance(layer, _OURS):
            convert(layer, nn.Linear)
        set_gate(layer, None)
    guard_saving(net)
    return undo


def gate_obstacle(layer: nn.Module) -> str | None:
    """Why another kind of layer must not take this one's place."""
    return "it is part of a gated block; decompress first" if isinstance(layer, _OURS) else None


def describe_gates(net: nn.Module) -> dict[str, Any] | None:
    """What ``rebuild_gates`` needs, in JSON's types; None if there are no gates."""
    modules = dict(net.named_modules())
    ranks = {n: len(m.predictor.down) for n, m in modules.items() if type(m) is GatedLinear}
    readers = [name for name, m in modules.items() if type(m) is SparseInputLinear]
    attention = {
        name: {"shape": list(gate.shape), "keys": gate.keys, "context": gate.context}
        for name, module in modules.items()
        if isinstance(gate := module._modules.get(GATE), KeyGate)
    }
    if attention:
        return {"format": FORMAT, "ranks": ranks, "readers": readers, "attention": attention}
    return {"format": 1, "ranks": ranks, "readers": readers} if ranks or readers else None


def rebuild_gates(net: nn.Module, description: Mapping[str, Any] | None) -> Undo:
    """Give ``net`` the described gates and no others, all or none; they await their state."""
    ranks, readers = ({}, []) if description is None else _checked(net, description)
    key_gates = _key_gates(net, description.get("attention", {})) if description else {}
    undo = remove_gates(net)
    try:
        for module, gate in key_gates.items():
            set_gate(module, gate)
        for layer, rank in ranks.items():
            with torch.inference_mode(False):
                convert(layer, GatedLinear, Predictor(layer.weight, rank))
        for layer in readers:
            convert(layer, SparseInputLinear)
        guard_saving(net)
    except BaseException:
        undo()
        raise
    return undo


def guard_saving(net: nn.Module) -> None:
    """Hugging Face's ``from_pretrained`` would drop the gates, so its saving is refused."""
    for module in net.modules():
        if hasattr(type(module), "save_pretrained"):
            if any(isinstance(part, GatedLinear | KeyGate) for part in module.modules()):
                vars(module).setdefault("save_pretrained", _refuse_to_save)
            elif vars(module).get("save_pretrained") is _refuse_to_save:
                del vars(module)["save_pretrained"]


def _refuse_to_save(*_: object, **__: object) -> NoReturn:
    raise RuntimeError(
        "from_pretrained would give this model back without its gates. Save it with "
        "torch_relunmd.nn.save_compressed, or call torch_relunmd.nn.decompress first."
    )


def _key_gates(net: nn.Module, descriptions: Any) -> dict[nn.Module, KeyGate]:
    modules, gates = dict(net.named_modules()), {}
    try:
        for name, given in descriptions.items():
            if name not in modules:
                raise ValueError(
                    f"The saved network has a gate at {name}, which this one lacks; build the "
                    "network as it was before gating."
                )
            held = [*modules[name].parameters(), *net.parameters()]
            if min(*given["shape"], given["keys"] // LEAST_KEYS, given["context"]) < 1:
                raise ValueError(_DAMAGED)
            gates[modules[name]] = KeyGate(**given, device=held[0].device if held else None)
    except (AttributeError, KeyError, TypeError, RuntimeError) as cause:
        raise ValueError(_DAMAGED) from cause
    return gates


def _checked(net: nn.Module, description: Any) -> tuple[dict[nn.Linear, int], list[nn.Linear]]:
    kinds = {"format": int, "ranks": Mapping, "readers": list}
    given = description if isinstance(description, Mapping) else {}
    if isinstance(given.get("format"), int) and given["format"] > FORMAT:
        raise ValueError("These gates are from a newer torch_relunmd; upgrade the package.")
    if not all(isinstance(given.get(key), kind) for key, kind in kinds.items()):
        raise ValueError(_DAMAGED)
    modules: dict[str, Any] = dict(net.named_modules())
    for name in [*given["ranks"], *given["readers"]]:
        layer, rank = modules.get(str(name)), given["ranks"].get(str(name), 1)
        if layer is None or type(layer) not in (nn.Linear, *_OURS):
            raise ValueError(
                f"The saved network has a gate at {name}, where this one has no plain nn.Linear; "
                "build the network as it was before gating."
            )
        if not isinstance(rank, int) or not 1 <= rank <= min(layer.weight.shape):
            raise ValueError(
                f"The saved gate at {name} has rank {rank!r}, which does not suit a "
                f"{tuple(layer.weight.shape)} weight; build the network as it was before gating."
            )
    ranks = {modules[name]: rank for name, rank in given["ranks"].items()}
    return ranks, [modules[name] for name in given["readers"]]

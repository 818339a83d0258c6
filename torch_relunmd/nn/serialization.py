"""Save a compressed network, and load it into a freshly built one."""

from __future__ import annotations

import json
import os
import zipfile
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor, nn

from ..io.container import naming_damage, read_container, write_container
from ..models import PackedMatrix
from ..models.packed import tensors_under
from .checkpoint_format import check_checkpoint, packed_state
from .folder_format import is_bare, read_shards, shards_of
from .gating.state import describe_gates, rebuild_gates
from .layers.base import NMDLayer
from .layers.experts import unstacked
from .layers.weights import matrix_outline
from .replacing import holding, refuse_offloaded, replace_layers
from .selectors import check_network, layers_by_key, owner_counts, tied_groups, weight_holder
from .stored import Stored

Net = TypeVar("Net", bound=nn.Module)
File: TypeAlias = str | os.PathLike[str]

_BUFFERS = "buffers/"  # before the names of those that the state_dict leaves out


def save_compressed(net: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write the whole network's state as safetensors, atomically. Tied tensors are stored once.

    Args:
        net: The network.
        path: The file. An existing one stays whole until the new one is complete.
    """
    refuse_offloaded(net, "save")
    tensors, aliases, buffers = Stored.of(net)
    for name, value in tensors.items():
        if not isinstance(value, Tensor) or value.layout != torch.strided:
            raise TypeError(f"{name} is no dense tensor; use torch.save(net.state_dict(), path).")
    check_finite(net)
    tensors |= {
        _BUFFERS + name: buffer
        for name, buffer in buffers.items()
        if buffer.layout == torch.strided
    }
    metadata = {"model": "network", "aliases": json.dumps(aliases)}
    if gates := describe_gates(net):
        metadata["gates"] = json.dumps(gates)
    # Copies, since safetensors refuses tensors that share memory or are not contiguous.
    copies = {k: v.clone(memory_format=torch.contiguous_format) for k, v in tensors.items()}
    write_container(path, copies, metadata)


def load_compressed(net: Net, path: str | os.PathLike[str]) -> Net:
    """Give ``net`` the saved layers and state; all or nothing. No code in the file is run.

    Args:
        net: Built as the saved one first was. What is on the meta device comes onto the CPU, so
            the dense weights never need to exist.
        path: A file from ``save_compressed``, a Lightning checkpoint from a fit with
            ``NMDCompression``, a folder from ``save_pretrained``, or a compressed network's
            ``state_dict`` in safetensors.

    Returns:
        ``net``.
    """
    check_network(net)
    refuse_offloaded(net, "load")
    state, gates = _read(path)
    buffers = tensors_under(_BUFFERS, state)
    state = {name: tensor for name, tensor in state.items() if not name.startswith(_BUFFERS)}
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as undo:
        undo.callback(rebuild_gates(net, gates))
        with unstacked(net, state), ExitStack() as undo_layers:
            new, keys = stored_layers(net, state, path), layers_by_key(net)
            for layer in new.values():
                layer.matrix._round()
            undo_layers.callback(replace_layers, net, {n: net.get_submodule(n) for n in new})
            replace_layers(net, new)
            taken = {key for key, name in keys.items() if name in new}
            state, wanted = (_without_layers(s, taken) for s in (state, net.state_dict()))
            _complete(state, net, path)
            _check_fits(state, wanted, path)
            _check_meta_buffers(net, buffers, path)
            undo_layers.pop_all()
        undo.pop_all()
        _leave_meta_device(net, buffers)
        net.load_state_dict(state, strict=False)
    return net


def check_finite(net: nn.Module) -> None:
    for name, parameter in net.named_parameters():
        if ".matrix." in name and not parameter.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity, so nothing was written.")


def stored_layers(
    net: nn.Module,
    state: Mapping[str, Tensor],
    origin: File,
    biases: Mapping[str, Tensor] | None = None,
) -> dict[str, NMDLayer]:
    """For each layer that a ``state_dict`` has packed, a new one. They are tied as the old are."""
    states, keys, owners = matrix_states(state), defaultdict(list), owner_counts(net)
    for key, name in layers_by_key(net).items():
        keys[name].append(key)
    matrices: dict[str, PackedMatrix] = {}
    for group in tied_groups({name: net.get_submodule(name) for name in keys}):
        every = [*chain(*map(keys.get, group))]  # type: ignore[arg-type]
        if (first := next((key for key in every if key in states), None)) is None:
            continue
        layer = next(iter(group.values()))
        if owners[id(weight_holder(layer))] > len(group):
            raise _untied(first, "a module that cannot be compressed", origin)
        for key in every:
            is_dense = f"{key}.weight" in state and state[f"{key}.weight"].numel()
            if not _equal(states[first], states[key]) if key in states else is_dense:
                raise _untied(first, key, origin)
        shape, dtype, device = matrix_outline(layer)
        with naming_damage(origin):
            matrix = PackedMatrix(states[first], dtype, True)
        if matrix.shape != shape:
            raise ValueError(
                f"In {origin}, {first} is {matrix.shape}, but here it is {shape}; build the "
                "network as it was."
            )
        matrices |= dict.fromkeys(group, matrix if device.type == "meta" else matrix.to(device))
    new = holding(net, matrices, biases)
    for name, layer in new.items():
        if (marker := state.get(f"{keys[name][0]}.weight")) is not None:
            layer._read_marker(marker)
    return new


def matrix_states(state: Mapping[str, Tensor]) -> dict[str, dict[str, Tensor]]:
    """The state of each packed layer's matrix, by the layer's key."""
    found: dict[str, dict[str, Tensor]] = defaultdict(dict)
    for name, tensor in state.items():
        key, _, part = name.rpartition(".matrix.")
        found[key][part] = tensor
    return {key: parts for key, parts in found.items() if key and "layout" in parts}


def _read(path: File) -> tuple[dict[str, Tensor], Any]:
    """The tensors, and the description of the gates."""
    if shards := shards_of(Path(path)):
        return read_shards(shards)[0], None
    with Path(path).open("rb") as file:
        is_checkpoint = file.read(4) == b"PK\x03\x04" and zipfile.is_zipfile(file)
    if is_checkpoint:
        return _checkpoint_state(path), None
    if is_bare(path):
        return read_shards([path])[0], None
    tensors, metadata = read_container(path)
    if metadata.get("model") != "network":
        raise ValueError(f"{path} holds one matrix, not a network; use torch_relunmd.load.")
    with naming_damage(path):
        aliases = dict(json.loads(metadata["aliases"]))
        gates = json.loads(metadata.get("gates", "null"))
        return tensors | {name: tensors[first] for name, first in aliases.items()}, gates


def _checkpoint_state(path: File) -> dict[str, Tensor]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        checkpoint["state_dict"].keys()
    except Exception as cause:
        raise ValueError(
            f"{path} is damaged, or is no Lightning checkpoint that loads without running code "
            f"({type(cause).__name__}); use a file from save_compressed."
        ) from cause
    check_checkpoint(checkpoint, path)
    return packed_state(checkpoint)


def _without_layers(state: Mapping[str, Tensor], keys: set[str]) -> dict[str, Tensor]:
    """Less the matrices and the markers of those layers."""
    return {
        name: tensor
        for name, tensor in state.items()
        if name.rpartition(".matrix.")[0] not in keys and name.removesuffix(".weight") not in keys
    }


def _complete(state: dict[str, Tensor], net: nn.Module, path: File) -> None:
    """Add what the network needs and the file holds in another way; tied tensors must agree."""
    tied = defaultdict(list)
    computed = getattr(net, "_keys_to_ignore_on_save", None) or ()  # save_pretrained drops them
    for name, tensor in net.state_dict(keep_vars=True).items():
        if name not in state and {f"{name}_orig", f"{name}_mask"} <= state.keys():  # still pruned
            state[name] = state.pop(f"{name}_orig") * state.pop(f"{name}_mask")
        if name in computed and not tensor.is_meta:
            state.setdefault(name, tensor.detach())
        if isinstance(tensor, Tensor):
            address = not nn.parameter.is_lazy(tensor) and tensor.numel() and tensor.data_ptr()
            tied[(address, tensor.shape, tensor.stride()) if address else id(tensor)].append(name)
    for names in tied.values():
        if first := next((name for name in names if name in state), None):
            for name in names:
                if not _equal({"": state.setdefault(name, state[first])}, {"": state[first]}):
                    raise _untied(first, name, path)


def _equal(one: Mapping[str, Tensor], other: Mapping[str, Tensor]) -> bool:
    return one.keys() == other.keys() and all(
        t is other[k] or t.equal(other[k]) for k, t in one.items()
    )


def _untied(name: str, other: str, path: File) -> ValueError:
    return ValueError(
        f"This network has {name} tied to {other}, but in {path} they differ; build the network "
        "untied, as it was."
    )


def _check_fits(state: Mapping[str, Tensor], wanted: Mapping[str, Any], path: File) -> None:
    for name in sorted(state.keys() | wanted.keys()):
        shapes = [tuple(side[name].shape) if name in side else "absent" for side in (state, wanted)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"In {path}, {name} is {shapes[0]}, but in this network it is {shapes[1]}; build "
                "the network as it was before compression."
            )


def _check_meta_buffers(net: nn.Module, buffers: Mapping[str, Tensor], path: File) -> None:
    in_state = {id(held) for held in net.state_dict(keep_vars=True).values()}
    for name, buffer in net.named_buffers():
        is_kept = name in buffers and buffers[name].shape == buffer.shape
        if buffer.is_meta and id(buffer) not in in_state and not is_kept:
            raise ValueError(
                f"The buffer {name} is on the meta device, and {path} has no values for it; build "
                "that part of the network on a real device."
            )


def _leave_meta_device(net: nn.Module, buffers: Mapping[str, Tensor]) -> None:
    """Give each meta tensor memory on the CPU. Tied ones stay tied."""
    real: dict[int, Any] = {}
    for name, tensor in (*net.named_parameters(), *net.named_buffers()):
        if tensor.is_meta:
            new = (
                buffers[name].to(tensor.dtype)
                if name in buffers
                else torch.empty_like(tensor, device="cpu")
            )
            if isinstance(tensor, nn.Parameter):
                new = nn.Parameter(new, tensor.requires_grad)
            real[id(tensor)] = tensor, new
    for module in net.modules():
        held: Any
        for held in module._parameters, module._buffers:
            held.update({name: real[id(old)][1] for name, old in held.items() if id(old) in real})

"""Save a compressed network, and load it into a freshly built one."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from ..io.container import is_container, naming_damage, read_container, write_container
from ..models import PackedMatrix
from ..models.packed import tensors_under
from .checkpoint_format import packed_state
from .compression.api import holding
from .gating.state import describe_gates, rebuild_gates
from .layers.base import NMDLayer
from .layers.weights import matrix_outline
from .selectors import layers_by_key, replace_layers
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
    tensors, aliases, buffers = Stored.of(net)
    for name, value in tensors.items():
        if not isinstance(value, Tensor) or value.layout != torch.strided:
            raise TypeError(f"{name} is no dense tensor; use torch.save(net.state_dict(), path).")
        if ".matrix." in name and value.is_floating_point() and not value.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity, so nothing was written.")
    tensors |= {
        _BUFFERS + name: own for name, own in buffers.items() if own.layout == torch.strided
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
            ``NMDCompression``, or a compressed network's ``state_dict`` in safetensors, such as
            ``save_pretrained`` writes.

    Returns:
        ``net``.
    """
    state, gates = (_checkpoint_state(path), None) if _is_checkpoint(path) else _saved_state(path)
    buffers = tensors_under(_BUFFERS, state)
    state = {name: own for name, own in state.items() if not name.startswith(_BUFFERS)}
    with torch.inference_mode(False), torch.no_grad(), ExitStack() as undo:
        undo.callback(rebuild_gates(net, gates))
        stored = {
            name: tensors_under(f"{key}.matrix.", state)
            for key, name in layers_by_key(net).items()
            if f"{key}.matrix.layout" in state
        }
        matrices, old = rebuilt_matrices(net, stored, path), [*map(net.get_submodule, stored)]
        for matrix in matrices.values():
            matrix._round()
        replace_layers(net, holding(net, matrices))
        undo.callback(replace_layers, net, dict(zip(stored, old, strict=True)))
        state = _completed(state, net)
        _check_fits(state, net.state_dict(), path)
        _check_meta_buffers(net, buffers, path)
        undo.pop_all()
        _leave_meta_device(net, buffers)
        net.load_state_dict(state)
    return net


def rebuilt_matrices(
    net: nn.Module, states: Mapping[str, Mapping[str, Tensor]], origin: File
) -> dict[str, PackedMatrix]:
    """For each named layer, a matrix from its state, in that layer's dtype and on its device."""
    matrices = {}
    for name, state in states.items():
        shape, dtype, device = matrix_outline(net.get_submodule(name))
        with naming_damage(origin):
            matrix = PackedMatrix(state, dtype, True)
        if matrix.shape != shape:
            raise ValueError(
                f"In {origin}, {name} is {matrix.shape}, but here it is {shape}; build the network "
                "as it was."
            )
        matrices[name] = matrix if device.type == "meta" else matrix.to(device)
    return matrices


def _is_checkpoint(path: File) -> bool:
    with Path(path).open("rb") as file:
        return file.read(4) == b"PK\x03\x04" and zipfile.is_zipfile(file)


def _saved_state(path: File) -> tuple[dict[str, Tensor], Any]:
    """The tensors, and the description of the gates."""
    if _is_bare_state(path):
        with naming_damage(path), torch.inference_mode(False), torch.device("cpu"):
            return safetensors.torch.load_file(path), None
    tensors, metadata = read_container(path)
    if metadata.get("model") != "network":
        raise ValueError(f"{path} holds one matrix, not a network; use torch_relunmd.load.")
    with naming_damage(path):
        aliases = dict(json.loads(metadata["aliases"]))
        gates = json.loads(metadata.get("gates", "null"))
        return tensors | {name: tensors[first] for name, first in aliases.items()}, gates


def _is_bare_state(path: File) -> bool:
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            names, is_ours = file.keys(), is_container(file.metadata() or {})
            return not is_ours and any(name.endswith(".matrix.layout") for name in names)
    except safetensors.SafetensorError:
        return False


def _checkpoint_state(path: File) -> dict[str, Tensor]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        checkpoint["state_dict"].keys()
    except Exception as cause:
        raise ValueError(
            f"{path} is no Lightning checkpoint that loads without running code "
            f"({type(cause).__name__}); use a file from save_compressed."
        ) from cause
    return packed_state(checkpoint)


def _completed(state: dict[str, Tensor], net: nn.Module) -> dict[str, Tensor]:
    """With what the network needs and the file holds in another way."""
    wanted, held = net.state_dict(), net.state_dict(keep_vars=True)
    for key, name in layers_by_key(net).items():
        if isinstance(net.get_submodule(name), NMDLayer) and f"{key}.matrix.layout" in state:
            own = f"{key}.matrix."
            state = {k: v for k, v in state.items() if not k.startswith(own)}
            state |= {k: v for k, v in wanted.items() if k.startswith(own)}
            state.setdefault(f"{key}.weight", wanted[f"{key}.weight"])
    tied = {id(held[name]): state[name] for name in held if name in state}
    for name in wanted.keys() - state.keys():
        if {f"{name}_orig", f"{name}_mask"} <= state.keys():  # the saved one was still pruned
            state[name] = state.pop(f"{name}_orig") * state.pop(f"{name}_mask")
        elif name in held and id(held[name]) in tied:
            state[name] = tied[id(held[name])]
    return state


def _check_fits(state: Mapping[str, Tensor], wanted: Mapping[str, Any], path: File) -> None:
    for name in sorted(state.keys() | wanted.keys()):
        shapes = [tuple(side[name].shape) if name in side else "absent" for side in (state, wanted)]
        if shapes[0] != shapes[1] and {*shapes} != {(0,), (0, 1)}:  # a layer's two markers
            raise ValueError(
                f"In {path}, {name} is {shapes[0]}, but in this network it is {shapes[1]}; build "
                "the network as it was before compression."
            )


def _check_meta_buffers(net: nn.Module, buffers: Mapping[str, Tensor], path: File) -> None:
    in_state = {id(own) for own in net.state_dict(keep_vars=True).values()}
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
    for name, own in (*net.named_parameters(), *net.named_buffers()):
        if own.is_meta:
            new = (
                buffers[name].to(own.dtype)
                if name in buffers
                else torch.empty_like(own, device="cpu")
            )
            is_parameter = isinstance(own, nn.Parameter)
            real[id(own)] = own, nn.Parameter(new, own.requires_grad) if is_parameter else new
    for module in net.modules():
        held: Any
        for held in module._parameters, module._buffers:
            held.update({name: real[id(own)][1] for name, own in held.items() if id(own) in real})

"""Save a compressed network, and load it into a freshly built one."""

from __future__ import annotations

import copy
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..io.container import naming_damage, read_container, write_container
from ..models import PackedMatrix
from ..models.packed import tensors_under
from .compression.api import holding
from .layers.weights import weight_matrix
from .selectors import replace_layers, stand_in

Net = TypeVar("Net", bound=nn.Module)

# Where a Lightning checkpoint keeps its packed matrices.
CHECKPOINT_KEY = "torch_relunmd"
CHECKPOINT_FORMAT = 1


def save_compressed(net: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write the whole network's state as safetensors, atomically. Tied tensors are stored once."""
    tensors: dict[str, Tensor] = {}
    first_names: dict[object, str] = {}
    aliases = {}
    held = net.state_dict(keep_vars=True)
    for name, value in net.state_dict().items():
        if not isinstance(value, Tensor) or value.layout != torch.strided:
            raise TypeError(f"{name} is no dense tensor; use torch.save(net.state_dict(), path).")
        first = first_names.setdefault(id(held.get(name, value)), name)
        if first == name:
            tensors[name] = value.clone()  # safetensors refuses tensors that share memory
        else:
            aliases[name] = first
    write_container(path, tensors, {"model": "network", "aliases": json.dumps(aliases)})


def load_compressed(net: Net, path: str | os.PathLike[str]) -> Net:
    """Give ``net``, built as the saved one first was, the saved layers and state; all or nothing.

    ``path`` is from ``save_compressed``, or a Lightning checkpoint from a fit with
    ``NMDCompression``. No code in the file is run. Returns ``net``.
    """
    state = _checkpoint_state(path) if _is_checkpoint(path) else _saved_state(path)
    with torch.inference_mode(False), torch.no_grad():
        stored = {
            name: tensors_under(f"{name}.matrix.", state)
            for name, layer in net.named_modules()
            if stand_in(layer) and f"{name}.matrix.layout" in state
        }
        old = {name: net.get_submodule(name) for name in stored}
        replace_layers(net, holding(net, rebuilt_matrices(net, stored, path)))
        try:
            state = _with_pruning_removed(state, net.state_dict())
            _check_fits(state, net.state_dict(), path)
        except BaseException:
            replace_layers(net, old)
            raise
        net.load_state_dict(state)
    return net


def rebuilt_matrices(
    net: nn.Module, states: Mapping[str, Mapping[str, Tensor]], origin: str | os.PathLike[str]
) -> dict[str, PackedMatrix]:
    """For each named layer, a matrix from its state, in that layer's dtype and on its device."""
    matrices = {}
    for name, state in states.items():
        weight = weight_matrix(net.get_submodule(name))
        with naming_damage(origin):
            matrix = matrices[name] = PackedMatrix(state, weight.dtype, True).to(weight.device)
        if matrix.shape != weight.shape:
            raise ValueError(
                f"In {origin}, {name} is {matrix.shape}, but here it is {tuple(weight.shape)}; "
                "build the network as it was."
            )
    return matrices


def matrices_in(checkpoint: Mapping[str, Any]) -> dict[str, dict[str, Tensor]]:
    """The states of the packed matrices in a Lightning checkpoint."""
    kept = checkpoint.get(CHECKPOINT_KEY, {"format": CHECKPOINT_FORMAT, "matrices": {}})
    if kept["format"] > CHECKPOINT_FORMAT:
        raise ValueError("This checkpoint is from a newer torch_relunmd; upgrade the package.")
    return dict(kept["matrices"])


def packed_state(checkpoint: Mapping[str, Any]) -> dict[str, Tensor]:
    """Its ``state_dict``, with the packed matrices in place of their dense weights."""
    state: dict[str, Tensor] = copy.copy(checkpoint["state_dict"])
    for name, own in matrices_in(checkpoint).items():
        state.pop(f"{name}.weight", None)
        state.update({f"{name}.matrix.{key}": value for key, value in own.items()})
    return state


def _is_checkpoint(path: str | os.PathLike[str]) -> bool:
    with Path(path).open("rb") as file:
        return file.read(4) == b"PK\x03\x04" and zipfile.is_zipfile(file)


def _saved_state(path: str | os.PathLike[str]) -> dict[str, Tensor]:
    tensors, metadata = read_container(path)
    if metadata.get("model") != "network":
        raise ValueError(f"{path} holds one matrix, not a network; use torch_relunmd.load.")
    with naming_damage(path):
        aliases = dict(json.loads(metadata["aliases"]))
        return tensors | {name: tensors[first] for name, first in aliases.items()}


def _checkpoint_state(path: str | os.PathLike[str]) -> dict[str, Tensor]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        checkpoint["state_dict"].keys()
    except Exception as cause:
        raise ValueError(
            f"{path} is no Lightning checkpoint that loads without running code "
            f"({type(cause).__name__}); use a file from save_compressed."
        ) from cause
    return packed_state(checkpoint)


def _with_pruning_removed(state: dict[str, Tensor], wanted: Mapping[str, Any]) -> dict[str, Tensor]:
    """A fresh network has plain weights where the saved one still had masks."""
    for name in wanted:
        if name not in state and {f"{name}_orig", f"{name}_mask"} <= state.keys():
            state[name] = state.pop(f"{name}_orig") * state.pop(f"{name}_mask")
    return state


def _check_fits(
    state: Mapping[str, Tensor], wanted: Mapping[str, Any], path: str | os.PathLike[str]
) -> None:
    for name in sorted(state.keys() | wanted.keys()):
        shapes = [tuple(side[name].shape) if name in side else "absent" for side in (state, wanted)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"In {path}, {name} is {shapes[0]}, but in this network it is {shapes[1]}; build "
                "the network as it was before compression."
            )

"""The tensors that a network's file holds."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..models import PackedMatrix

# Buffers outside the state_dict are kept up to this size, for networks built on the meta device.
_SMALL_BUFFER = 1 << 16
_HEADER, _HEADER_FOR_A_TENSOR = 215, 44


class Stored(NamedTuple):
    tensors: dict[str, Any]  # tied ones only once, and unrounded ones as their codes
    aliases: dict[str, str]  # from each further name of a tensor to its first
    buffers: dict[str, Tensor]  # those that ``state_dict`` leaves out

    @classmethod
    def of(cls, net: nn.Module) -> Stored:
        found, held = cls({}, {}, {}), net.state_dict(keep_vars=True)
        first_names: dict[int, str] = {}
        state = net.state_dict()  # alive throughout, so that no two of its tensors share an id
        matrices = (module for module in net.modules() if isinstance(module, PackedMatrix))
        codes = {
            id(m._parameters[f"{k}_unrounded"]): v for m in matrices for k, v in m._codes().items()
        }
        for name, value in state.items():
            source = id(held.get(name, held.get(name.replace("_codes", "_unrounded"), value)))
            if source in codes:
                name, value = name.replace("_unrounded", "_codes"), codes[source]
            first = first_names.setdefault(source, name)
            if first == name:
                found.tensors[name] = value
            else:
                found.aliases[name] = first
        in_state = {id(value) for value in held.values()}
        for name, buffer in net.named_buffers():
            if id(buffer) not in in_state and held_bytes(buffer) <= _SMALL_BUFFER:
                found.buffers[name] = buffer
        return found


def file_bytes(net: nn.Module) -> int:
    """The size of its file, to within a few bytes for each tensor's line in the header."""
    if any(nn.parameter.is_lazy(tensor) for tensor in net.parameters()):
        return 0
    stored = Stored.of(net)
    named = [*stored.tensors.items(), *stored.buffers.items()]
    tensors = [(name, tensor) for name, tensor in named if isinstance(tensor, Tensor)]
    data = sum(held_bytes(tensor) for _, tensor in tensors)
    line = _HEADER_FOR_A_TENSOR + 2 * len(str(data))
    header = sum(
        line + len(name) + len(",".join(map(str, tensor.shape))) for name, tensor in tensors
    )
    return _HEADER + len(json.dumps(stored.aliases)) + header + data


def held_bytes(tensor: Tensor) -> int:
    return 0 if nn.parameter.is_lazy(tensor) else tensor.numel() * tensor.element_size()

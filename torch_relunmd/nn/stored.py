"""The tensors that a network's file holds."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

from torch import Tensor, nn

# Buffers outside the state_dict are kept up to this size, for networks built on the meta device.
_SMALL_BUFFER = 1 << 16
_HEADER, _HEADER_FOR_A_TENSOR = 215, 44


class Stored(NamedTuple):
    tensors: dict[str, Any]  # tied ones only once
    aliases: dict[str, str]  # from each further name of a tensor to its first
    buffers: dict[str, Tensor]  # those that ``state_dict`` leaves out

    @classmethod
    def of(cls, net: nn.Module) -> Stored:
        found, held = cls({}, {}, {}), net.state_dict(keep_vars=True)
        first_names: dict[int, str] = {}
        state = net.state_dict()  # alive throughout, so that no two of its tensors share an id
        for name, value in state.items():
            first = first_names.setdefault(id(held.get(name, value)), name)
            if first == name:
                found.tensors[name] = value
            else:
                found.aliases[name] = first
        in_state = {id(value) for value in held.values()}
        for name, buffer in net.named_buffers():
            if id(buffer) not in in_state and _nbytes(buffer) <= _SMALL_BUFFER:
                found.buffers[name] = buffer
        return found


def file_bytes(net: nn.Module) -> int:
    """The size of its file, to within a few bytes for each tensor's line in the header."""
    if any(nn.parameter.is_lazy(own) for own in net.parameters()):
        return 0
    stored = Stored.of(net)
    named = [*stored.tensors.items(), *stored.buffers.items()]
    tensors = [(name, own) for name, own in named if isinstance(own, Tensor)]
    data = sum(_nbytes(own) for _, own in tensors)
    line = _HEADER_FOR_A_TENSOR + 2 * len(str(data))
    header = sum(line + len(name) + len(",".join(map(str, own.shape))) for name, own in tensors)
    return _HEADER + len(json.dumps(stored.aliases)) + header + data


def _nbytes(tensor: Tensor) -> int:
    return tensor.numel() * tensor.element_size()

"""Embeddings that do more with the rows that they look up, as Gemma's and BART's scale them.

The packed layer keeps their class, and stands beneath it, where ``super().forward`` leads.
"""

from __future__ import annotations

from typing import Any

from torch import nn

from .kinds import NMDEmbedding
from .mixing import Mixin, mixed

_NOT_CARRIED = "weight", "forward", "_old_forward", "_compiled_call_impl"


def is_scaled(layer: nn.Module) -> bool:
    """Whether its class's ``forward`` takes only the indices, and calls that of its base."""
    code = getattr(type(layer).forward, "__code__", None)
    return (
        isinstance(layer, nn.Embedding)
        and code is not None
        and code.co_argcount == 2
        and {"super", "forward"} <= {*code.co_names}
    )


def scaled_stand_in(layer: Any) -> type[NMDEmbedding]:
    kind: Any = type(layer)
    return kind if isinstance(layer, NMDEmbedding) else mixed(_Scaled, kind, NMDEmbedding)


class _Scaled(Mixin):
    def _copy_options(self, layer: nn.Module) -> None:
        super()._copy_options(layer)  # type: ignore[misc]
        _carry(layer, self)

    def to_dense(self) -> nn.Module:
        dense: nn.Module = super().to_dense()  # type: ignore[misc]
        _carry(self, dense)
        return dense


def _carry(old: nn.Module, new: nn.Module) -> None:
    """What its own ``forward`` may need besides plain attributes."""
    for name, buffer in old._buffers.items():
        if name != "weight_mask":
            new.register_buffer(name, buffer, name not in old._non_persistent_buffers_set)
    vars(new).update({k: v for k, v in vars(old).items() if callable(v) and k not in _NOT_CARRIED})

"""Where a Lightning checkpoint keeps its packed matrices. docs/format.md describes it."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..io.checksum import checksum, verify
from ..io.container import NEWEST_VERSION
from .layers.experts import dense_name

CHECKPOINT_KEY = "torch_relunmd"
_CHECKSUMS = "torch_relunmd_checksums"
# Each has a checksum of its own, since people strip checkpoints of what only training needs.
_CHECKED = (
    CHECKPOINT_KEY, "state_dict", "optimizer_states", "lr_schedulers", "callbacks", "loops",
    "epoch", "global_step",
)  # fmt: skip


def with_checksums(checkpoint: dict[str, Any]) -> dict[str, Any]:
    sums = {name: checksum([name, checkpoint[name]]) for name in _CHECKED if name in checkpoint}
    return checkpoint | {_CHECKSUMS: dict.fromkeys(checkpoint) | sums}


def check_checkpoint(checkpoint: Mapping[str, Any], path: Any) -> None:
    if sums := checkpoint.get(_CHECKSUMS):
        is_renamed = bool(checkpoint.keys() - sums.keys() - {_CHECKSUMS})
        for name, expected in sums.items():
            if expected and (name in checkpoint or is_renamed):
                verify([name, checkpoint.get(name)], expected, path)
    if checkpoint.get(CHECKPOINT_KEY, {}).get("format", 0) > NEWEST_VERSION:
        raise ValueError("This checkpoint is from a newer torch_relunmd; upgrade the package.")


def packed_state(checkpoint: Mapping[str, Any]) -> dict[str, Tensor]:
    """Its ``state_dict``, with the packed matrices in place of their dense weights."""
    state: dict[str, Tensor] = copy.copy(checkpoint["state_dict"])
    kept = checkpoint.get(CHECKPOINT_KEY, {})
    for key, matrix in kept.get("matrices", {}).items():
        state.pop(dense_name(f"{key}.weight"), None)
        state.update({f"{key}.matrix.{name}": value for name, value in matrix.items()})
    state.update(kept.get("markers", {}))
    return state

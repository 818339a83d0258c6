"""Where a Lightning checkpoint keeps its packed matrices. docs/format.md describes it."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor

CHECKPOINT_KEY = "torch_relunmd"
CHECKPOINT_FORMAT = 2


def matrices_in(checkpoint: Mapping[str, Any]) -> dict[str, dict[str, Tensor]]:
    """The state of each packed matrix, by its layer's key."""
    kept = checkpoint.get(CHECKPOINT_KEY, {"format": CHECKPOINT_FORMAT, "matrices": {}})
    if kept["format"] > CHECKPOINT_FORMAT:
        raise ValueError("This checkpoint is from a newer torch_relunmd; upgrade the package.")
    return dict(kept["matrices"])


def packed_state(checkpoint: Mapping[str, Any]) -> dict[str, Tensor]:
    """Its ``state_dict``, with the packed matrices in place of their dense weights."""
    state: dict[str, Tensor] = copy.copy(checkpoint["state_dict"])
    for key, own in matrices_in(checkpoint).items():
        state.pop(f"{key}.weight", None)
        state.update({f"{key}.matrix.{name}": value for name, value in own.items()})
    state.update(checkpoint.get(CHECKPOINT_KEY, {}).get("markers", {}))
    return state

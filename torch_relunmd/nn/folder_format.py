"""The safetensors files that ``save_pretrained`` writes. docs/format.md describes them."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor

from ..io.checksum import checksum, verify
from ..io.container import NEWEST_VERSION, is_container, naming_damage

_DESCRIPTION, _CHECKSUM = "torch_relunmd", "torch_relunmd_checksum"
_WHOLE, _INDEX = "model.safetensors", "model.safetensors.index.json"


def folder_metadata(tensors: Mapping[str, Tensor], aliases: Mapping[str, str]) -> dict[str, str]:
    """Every shard gets the same, so that those of two saves cannot pass for one."""
    description = json.dumps({"format": NEWEST_VERSION, "aliases": aliases})
    return {_DESCRIPTION: description, _CHECKSUM: checksum([tensors, description])}


def shards_of(path: Path) -> list[Path]:
    """Given the folder, its index or one of its shards; for any other file, none."""
    if path.is_dir():
        if (path / _WHOLE).exists():
            return [path / _WHOLE]
        if not (path / _INDEX).exists():
            raise FileNotFoundError(f"{path} is a folder, and has no {_WHOLE} nor {_INDEX}.")
        path = path / _INDEX
    path = path.with_name(re.sub(r"-\d{5}-of-\d{5}(\.safetensors)$", r"\1.index.json", path.name))
    if not path.name.endswith(".index.json"):
        return []
    text = path.read_bytes()
    with naming_damage(path):
        names = {*dict(json.loads(text)["weight_map"]).values()}
        return [path.parent / name for name in sorted(names)]


def is_bare(path: str | os.PathLike[str]) -> bool:
    """Whether it is a compressed network's ``state_dict``, without this package's container."""
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            names, is_ours = file.keys(), is_container(file.metadata() or {})
            return not is_ours and any(name.endswith(".matrix.layout") for name in names)
    except safetensors.SafetensorError:
        return False


def read_shards(paths: Sequence[str | os.PathLike[str]]) -> tuple[dict[str, Tensor], bool]:
    """Their tensors under all their names, and whether they had ``folder_metadata`` to check."""
    tensors: dict[str, Tensor] = {}
    notes: list[tuple[Any, Any]] = []
    for path in paths:
        Path(path).open("rb").close()  # Python's own errors name a missing file best
        try:
            with (
                safetensors.safe_open(path, framework="pt") as file,
                torch.inference_mode(False),
                torch.device("cpu"),
            ):
                names, metadata = file.keys(), file.metadata() or {}
                tensors |= {name: file.get_tensor(name) for name in names}
        except (safetensors.SafetensorError, RuntimeError, ValueError) as cause:
            raise ValueError(f"{path} is damaged or truncated ({cause}); save it again.") from cause
        notes.append((metadata.get(_DESCRIPTION), metadata.get(_CHECKSUM)))
    if {*notes} == {(None, None)}:
        return tensors, False
    origin = paths[0] if len(paths) == 1 else Path(paths[0]).parent
    description, expected = notes[0]
    with naming_damage(origin):
        described = json.loads(description)
        is_newer = described["format"] > NEWEST_VERSION
    if is_newer:
        raise ValueError(
            f"{origin} is from a newer torch_relunmd, or damaged; upgrade the package."
        )
    verify([tensors, description], expected if len({*notes}) == 1 else None, origin)
    return tensors | {name: tensors[first] for name, first in described["aliases"].items()}, True

"""Checkpoints of a fit: one file for each process, whole only when all have theirs.

A process deletes its older files only once all have written the new one. So wherever a run dies,
one generation is complete, and the processes need not share a disk.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch

from ..target import Shards
from .atomic import replacing
from .checksum import checksum, verify


def write_checkpoint(states: dict[str, Any], folder: Path, shards: Shards) -> None:
    older = _own_files(folder, shards)
    generation = max(shards.counts(max(older, default=0))) + 1
    with shards.together("write its checkpoint"):
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / f"{generation}{_suffix(shards)}") as file:
            torch.save({"checksum": checksum(states), **states}, file)
    for path in older.values():
        path.unlink(missing_ok=True)


def read_checkpoint(folder: Path, shards: Shards) -> dict[str, Any] | None:
    """This process's part of the newest generation that all have."""
    with shards.together("find its checkpoint"):
        files = _own_files(folder, shards)
        other = next(
            (p for p in folder.glob("*-part-*-of-*.pt") if _count(p) != shards.count), None
        )
        if other is not None and not files:
            raise ValueError(
                f"{other} is from a fit in {_count(other)} processes, but this one has "
                f"{shards.count}; resume with as many, or use another folder."
            )
    newest = shards.counts(max(files, default=0))
    while len(set(newest)) > 1:
        newest = shards.counts(max((own for own in files if own <= min(newest)), default=0))
    if not newest[0]:
        if shards.any(max(files, default=0) > 1):
            raise ValueError(
                f"The checkpoint in {folder} lacks some process's file; restore it, or use "
                "another folder to start afresh."
            )
        return None
    with shards.together("read its checkpoint"):
        return _read(files[newest[0]])


def _read(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            content = torch.load(file, map_location="cpu", weights_only=True, mmap=False)
            # Plain dicts, since a state_dict's attributes lie outside the checksum.
            states = {part: dict(content[part]) for part in ("model", "solver")}
            is_older = len(content) == 2 and states["solver"]["relunmd"]["format"] in (1, 2)
        except MemoryError:
            raise
        except Exception as cause:  # a damaged pickle can raise anything
            raise ValueError(
                f"{path} is damaged or is no checkpoint ({type(cause).__name__}); restore it, or "
                "use another folder to start afresh."
            ) from cause
    if not is_older:
        verify(states, content.get("checksum"), path)
    return states


def _suffix(shards: Shards) -> str:
    return f"-part-{shards.index}-of-{shards.count}.pt"


def _count(path: Path) -> int | None:
    count = path.stem.rpartition("-")[2]
    return int(count) if count.isdecimal() else None


def _own_files(folder: Path, shards: Shards) -> dict[int, Path]:
    suffix = _suffix(shards)
    named = {path.name.removesuffix(suffix): path for path in folder.glob(f"*{suffix}")}
    return {int(name): path for name, path in named.items() if name.isdecimal()}

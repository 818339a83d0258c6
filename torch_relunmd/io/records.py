"""The stored form of a recording, in memory and in files. docs/files.md describes it.

As tensors of their own, the twenty small parts of each map would cost more than a small map does.
"""

from __future__ import annotations

import io
import json
import math
import os
import re
import zlib
from collections.abc import Iterator, Mapping, MutableMapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..models import PackedMatrix
from .checksum import tensor_bytes
from .container import naming_damage, read_container, write_container

KIND = "recording"
_STEP_FILE = re.compile(r"step-(0|[1-9]\d*)\.safetensors")


class Head(NamedTuple):
    """One packed map."""

    outline: str  # JSON: each tensor's name, dtype and sizes
    data: bytes  # those tensors, end to end

    @classmethod
    def of(cls, matrix: PackedMatrix) -> Head:
        state = matrix.state_dict()
        outline = [
            [name, str(t.dtype).removeprefix("torch."), *t.shape] for name, t in state.items()
        ]
        return cls(_text(outline), b"".join(map(tensor_bytes, state.values())))

    def matrix(self) -> PackedMatrix:
        state, start = {}, 0
        for name, dtype, *shape in json.loads(self.outline):
            numbers = np.frombuffer(self.data, dtype, math.prod(shape), start)
            state[name], start = (
                torch.from_numpy(numbers.copy()).view(shape),
                start + numbers.nbytes,
            )
        return PackedMatrix(state, torch.float32, trainable=False)


class Layer(NamedTuple):
    maps: list[list[Head]]  # by sample and head
    attends: bool = True  # or else they are activations
    tokens: list[list[Any]] | None = None  # each sample's queries


Records: TypeAlias = MutableMapping[int, dict[str, Layer]]


class Folder(Records):
    """A file for each step. Only the step that was read last is in memory."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()
        self._last: tuple[object, dict[str, Layer]] = None, {}

    def __getitem__(self, step: int) -> dict[str, Layer]:
        if step not in self:
            raise KeyError(step)
        status = (path := self._file(step)).stat()
        stamp = step, status.st_ino, status.st_mtime_ns
        if stamp != self._last[0]:
            tensors = read_container(path)[0]
            with naming_damage(path):
                self._last = stamp, records_in(tensors)[step]
        return self._last[1]

    def __setitem__(self, step: int, layers: dict[str, Layer]) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        write_records({step: layers}, self._file(step))
        self._last = None, {}

    def __delitem__(self, step: int) -> None:
        self._file(step).unlink()

    def __contains__(self, step: object) -> bool:
        return self._file(step).is_file()

    def __iter__(self) -> Iterator[int]:
        names = (_STEP_FILE.fullmatch(path.name) for path in self.path.glob("step-*"))
        return iter(sorted(int(found[1]) for found in names if found))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Folder, (str(self.path),)

    def _file(self, step: object) -> Path:
        return self.path / f"step-{step}.safetensors"


def write_records(records: Records, path: str | os.PathLike[str], **metadata: str) -> None:
    stream = torch.frombuffer(bytearray(deflated(records)), dtype=torch.uint8)
    write_container(path, {"records": stream}, {"model": KIND, **metadata})


def records_in(tensors: Mapping[str, Tensor]) -> Records:
    return inflated(tensor_bytes(tensors["records"]))


def deflated(records: Records) -> bytes:
    index, data = [], []
    sequences: dict[str, int] = {}  # the layers of a step mostly share theirs
    for step, layers in records.items():
        for name, (maps, attends, tokens) in layers.items():
            outlines = [[json.loads(head.outline) for head in heads] for heads in maps]
            sequence = sequences.setdefault(_text(tokens), len(sequences))
            index.append((step, name, attends, sequence, outlines))
            data += [head.data for heads in maps for head in heads]
    text = _text([index, [*map(json.loads, sequences)]])
    deflate = zlib.compressobj()
    # The text ends a block, since a code that it shared with the maps would suit neither.
    start = deflate.compress(f"{text}\n".encode()), deflate.flush(zlib.Z_SYNC_FLUSH)
    return b"".join([*start, *map(deflate.compress, data), deflate.flush()])


def inflated(stream: bytes | memoryview) -> Records:
    file = io.BytesIO(zlib.decompress(stream))
    index, sequences = json.loads(file.readline())

    def head(outline: list[Any]) -> Head:
        sizes = (np.dtype(dtype).itemsize * math.prod(shape) for _, dtype, *shape in outline)
        return Head(_text(outline), file.read(sum(sizes)))

    records: Records = {}
    for step, name, attends, sequence, outlines in index:
        maps = [[*map(head, heads)] for heads in outlines]
        records.setdefault(step, {})[name] = Layer(maps, attends, sequences[sequence])
    return records


def _text(content: object) -> str:
    return json.dumps(content, separators=(",", ":"))

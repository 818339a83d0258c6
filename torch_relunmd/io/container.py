"""The safetensors files of this package, with their format version. See docs/files.md."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from .atomic import replacing

_FORMAT = "torch_relunmd"
NEWEST_VERSION = 3


def write_container(
    path: str | os.PathLike[str], tensors: Mapping[str, Tensor], metadata: Mapping[str, str]
) -> None:
    header = {"format": _FORMAT, "format_version": "1", **metadata}  # later ones say so
    on_cpu = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    with replacing(path) as file:
        file.write(safetensors.torch.save(on_cpu, header))


def read_container(path: str | os.PathLike[str]) -> tuple[dict[str, Tensor], dict[str, str]]:
    with _opened(path) as file, naming_damage(path):
        names = file.keys()
        with torch.device("cpu"):  # old safetensors follow the default
            return {name: file.get_tensor(name).clone() for name in names}, file.metadata()


def read_metadata(path: str | os.PathLike[str]) -> dict[str, str]:
    with _opened(path) as file:
        return dict(file.metadata())


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    Path(path).open("rb").close()  # Python's own errors name a missing or unreadable file best
    try:
        with safetensors.safe_open(path, framework="pt") as file, torch.inference_mode(False):
            _check_format(file.metadata() or {}, path)
            yield file
    except safetensors.SafetensorError as cause:
        raise ValueError(
            f"{path} is truncated, or is no safetensors file ({cause}); load reads only complete "
            "files from torch_relunmd.save."
        ) from cause


@contextmanager
def naming_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Whatever goes wrong while a file's content is interpreted, blame the file."""
    try:
        yield
    except (LookupError, ValueError, TypeError, RuntimeError, OverflowError) as cause:
        raise ValueError(
            f"{path} is damaged ({type(cause).__name__}: {cause}); save it again."
        ) from cause


def _check_format(metadata: dict[str, str], path: str | os.PathLike[str]) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != _FORMAT or not version.isdecimal():
        raise ValueError(
            f"{path} is a safetensors file, but torch_relunmd.save did not write it; read it with "
            "safetensors.torch.load_file."
        )
    if int(version) > NEWEST_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {NEWEST_VERSION} that this "
            "torch_relunmd reads; upgrade the package."
        )

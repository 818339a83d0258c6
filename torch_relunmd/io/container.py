"""The safetensors files of this package, with their version and checksum. See docs/files.md."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from .atomic import replacing
from .checksum import checksum, verify

_FORMAT = "torch_relunmd"
NEWEST_VERSION = 3
# The metadata of formats 1 and 2 that may have any length.
_LISTS = {"row_labels", "column_labels", "aliases", "gates", "matrices", "batch_shape"}


def write_container(
    path: str | os.PathLike[str], tensors: Mapping[str, Tensor], metadata: Mapping[str, str]
) -> None:
    with replacing(path) as file:
        file.write(container_bytes(tensors, metadata))


def container_bytes(tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> bytes:
    header = {**metadata, "format": _FORMAT, "format_version": str(NEWEST_VERSION)}
    on_cpu = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    return safetensors.torch.save(on_cpu, header | {"checksum": checksum([on_cpu, header])})


def read_container(path: str | os.PathLike[str]) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and the metadata, once they have been checked."""
    Path(path).open("rb").close()  # Python's own errors name a missing or unreadable file best
    try:
        with safetensors.safe_open(path, framework="pt") as file, torch.inference_mode(False):
            names, metadata = file.keys(), dict(file.metadata() or {})
            _check_format(metadata, path)
            with naming_damage(path), torch.device("cpu"):  # old safetensors follow the default
                tensors = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as cause:
        raise ValueError(
            f"{path} is damaged or truncated, or is no safetensors file ({cause}); load reads only "
            "complete files from torch_relunmd.save."
        ) from cause
    if not _predates_checksums(metadata):
        expected = metadata.pop("checksum", None)
        verify([tensors, metadata], expected, path)
    return tensors, metadata


def is_container(metadata: Mapping[str, str]) -> bool:
    """Whether a safetensors file is one of these. It bears several marks, in case of damage."""
    return metadata.get("format") == _FORMAT or bool({"format_version", "aliases"} & {*metadata})


def _predates_checksums(metadata: Mapping[str, str]) -> bool:
    """Damage can lower the version and garble the checksum's name, but its length gives it away."""
    lengths = {len(value) for name, value in metadata.items() if name not in _LISTS}
    has_checksum = "checksum" in metadata or len(checksum(None)) in lengths
    return metadata["format_version"] in ("1", "2") and not has_checksum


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
            f"{path} is a safetensors file, but torch_relunmd.save did not write it, or it is "
            "damaged; read another program's file with safetensors.torch.load_file."
        )
    if int(version) > NEWEST_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {NEWEST_VERSION} that this "
            "torch_relunmd reads; upgrade the package. If there is no newer one, it is damaged."
        )

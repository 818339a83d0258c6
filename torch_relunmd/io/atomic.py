"""Replace a file all at once, or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def checked_destination(path: str | os.PathLike[str]) -> Path:
    destination = Path(os.path.realpath(path))  # write through a link, as open() would
    if not destination.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: create the folder {destination.parent} first."
        )
    if destination.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder; give a file's name.")
    if destination.exists() and not destination.is_file():
        raise OSError(f"Cannot write {path}: it is a device or a pipe; give a file's name.")
    if not os.access(destination.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only; choose another.")
    return destination


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of ``path`` only if the block ends well."""
    destination = checked_destination(path)
    temporary = destination.with_name(f".{destination.name[:64]}.{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if destination.exists():
            shutil.copymode(destination, temporary)
        temporary.replace(destination)
    finally:
        temporary.unlink(missing_ok=True)

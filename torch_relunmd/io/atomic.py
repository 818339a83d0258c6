"""Replace a file all at once, or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    destination = Path(os.path.realpath(path))  # write through a link, as open() would
    if not destination.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: create the folder {destination.parent} first."
        )
    if destination.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder; give a file's name.")
    temporary = destination.with_name(f".{destination.name[:64]}.{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if destination.exists():
            shutil.copymode(destination, temporary)
        temporary.replace(destination)
    finally:
        temporary.unlink(missing_ok=True)

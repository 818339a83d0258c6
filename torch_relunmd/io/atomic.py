"""Replace a file all at once, or not at all."""

from __future__ import annotations

import io
import os
import platform
import re
import secrets
import shutil
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

if sys.platform != "win32":  # where a file that is open cannot be deleted, and needs no lock
    import fcntl

_MACHINE = f"{zlib.crc32(os.fsencode(platform.node())):08x}"
_TEMPORARY = re.compile(r"\.(?P<name>.*)\.[0-9a-f]{12}(?:\.(?P<machine>[0-9a-f]{8}))?\.tmp")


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
    _clear_abandoned(destination)
    raw = _Temporary.beside(destination)
    temporary = Path(raw.name)
    try:
        with io.BufferedWriter(raw) as file:
            yield file
            file.flush()
            if raw.failure is not None:
                raise raw.failure
            os.fsync(file.fileno())
            if destination.exists():
                shutil.copymode(destination, temporary)
            if sys.platform == "win32":
                file.close()
            temporary.replace(destination)  # while it is still locked
    except Exception:
        if raw.failure is None:
            raise
        raise OSError(raw.failure.errno, raw.failure.strerror, os.fspath(path)) from raw.failure
    finally:
        temporary.unlink(missing_ok=True)


class _Temporary(io.FileIO):
    """It remembers a failed write, which ``torch.save`` and SciPy disguise or swallow."""

    failure: OSError | None = None

    @classmethod
    def beside(cls, destination: Path) -> _Temporary:
        """Locked for as long as it is open, which tells it from the file of a killed save."""
        while True:
            name = f".{_shortened(destination)}.{secrets.token_hex(6)}.{_MACHINE}.tmp"
            file = cls(os.fspath(destination.with_name(name)), "xb")
            if sys.platform != "win32":
                with suppress(OSError):  # where there are no locks, nothing is cleared away either
                    fcntl.flock(file, fcntl.LOCK_EX)
            if Path(file.name).exists():
                return file
            file.close()  # another save cleared it away before it was locked

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as failure:
            self.failure = failure
            raise


def _clear_abandoned(destination: Path) -> None:
    """Another machine's locks may not show here, so its files go only if they have this name."""
    for path in destination.parent.glob(".*.tmp"):
        found = _TEMPORARY.fullmatch(path.name)
        if found and (found["machine"] == _MACHINE or found["name"] == _shortened(destination)):
            with suppress(OSError):
                if sys.platform == "win32":
                    path.unlink()
                    continue
                with path.open("r+b") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    path.unlink()


def _shortened(destination: Path) -> str:
    return destination.name[:56]  # of up to four bytes each; a whole name has room for 255

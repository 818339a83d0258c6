"""New processes: for a peak of memory that is one fit's own, and for racing another checkout."""

import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import torch_relunmd as nmd

SPAWN = multiprocessing.get_context("spawn")


@contextmanager
def new_process(checkout: Path | None = None) -> Iterator[ProcessPoolExecutor]:
    """It takes the package from ``checkout``, if there is one."""
    path = sys.path[:]
    with ProcessPoolExecutor(1, SPAWN) as pool:
        sys.path[:0] = [str(checkout)] if checkout else []  # the new process inherits it
        found = pool.submit(_package).result()
        sys.path[:] = path
        if checkout and not found.is_relative_to(checkout.resolve()):
            raise SystemExit(f"{checkout} holds no torch_relunmd; give the top of a checkout.")
        yield pool


def _package() -> Path:
    return Path(nmd.__file__).resolve()

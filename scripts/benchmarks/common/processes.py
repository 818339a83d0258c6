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
def importing_from(checkout: Path | None) -> Iterator[None]:
    """Processes that start meanwhile take the package from ``checkout``, if there is one."""
    path = sys.path[:]
    if checkout and not (checkout / "torch_relunmd").is_dir():
        raise SystemExit(f"{checkout} holds no torch_relunmd; give the top of a checkout.")
    sys.path[:0] = [str(checkout.resolve())] if checkout else []
    try:
        yield
    finally:
        sys.path[:] = path


@contextmanager
def new_process(checkout: Path | None = None) -> Iterator[ProcessPoolExecutor]:
    with ProcessPoolExecutor(1, SPAWN) as pool:
        with importing_from(checkout):
            found = pool.submit(_package).result()
        assert checkout is None or found.is_relative_to(checkout.resolve())
        yield pool


def _package() -> Path:
    return Path(nmd.__file__).resolve()

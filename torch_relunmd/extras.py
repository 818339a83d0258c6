"""Import what only some users need, and say how to get it."""

from __future__ import annotations

from importlib import import_module
from typing import Any


def optional_module(name: str, package: str, extra: str) -> Any:
    try:
        return import_module(name)
    except ImportError as cause:
        raise ImportError(
            f"This needs {package}: run `pip install {package}`, or install torch-relunmd with its "
            f"[{extra}] extra."
        ) from cause

"""Lightning goes by two package names, and the classes of one are strangers to the other."""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

import lightning.pytorch

_TWIN = "pytorch_lightning"

if TYPE_CHECKING or find_spec(_TWIN) is None:
    from lightning.pytorch import Callback
else:

    class Callback(lightning.pytorch.Callback, import_module(_TWIN).Callback):
        """A callback that the Trainer of either package takes for its own."""


def framework(instance: object) -> ModuleType:
    """``lightning.pytorch`` or ``pytorch_lightning``: the one that a Trainer or a module is from.

    Take the classes for ``isinstance`` from it, as in ``framework(trainer).strategies``.
    """
    packages = {kind.__module__.partition(".")[0] for kind in type(instance).__mro__}
    return import_module(_TWIN) if _TWIN in packages else lightning.pytorch


__all__ = ["Callback", "framework"]

"""Pickles name each class by its module. This finds the modules that have moved since a release."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Only modules whose classes a released object can hold.
_MODULES = {
    "nn.base": "nn.layers.base",
    "nn.batches": "nn.trace.batches",
    "nn.calibration": "nn.trace.batches",
    "nn.recording": "nn.attention.recorder",
    "nn.report": "nn.compression.report",
    "target.compressed": "target.sparse_rows",
    "tasks.compression": "tasks.comparison",
}
_CLASSES = {"CompressedRows": "SparseRows"}


class _FormerModules(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, *_: object, **__: object) -> ModuleSpec | None:
        package, _dot, name = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == __package__ and name in _MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        present = import_module(f".{_MODULES[module.__name__.partition('.')[2]]}", __package__)

        def find(name: str) -> object:
            return getattr(present, _CLASSES.get(name, name))

        vars(module)["__getattr__"] = find


def find_former_modules() -> None:
    sys.meta_path.append(_FormerModules())

"""ReLU nonlinear matrix decomposition for PyTorch: a sparse matrix X stored as max(0, WH)."""

from importlib import import_module
from typing import TYPE_CHECKING

from .moved import find_former_modules

if TYPE_CHECKING:
    from . import callbacks, io, metrics, nn, optim, plot, tasks
    from .decomposition import Fit, StackFit, decompose
    from .io import load, save
    from .models import (
        ActivationNMD,
        ModelStack,
        PackedMatrix,
        PackedStack,
        ReLUNMD,
        SignedNMD,
        SymmetricReLUNMD,
    )
    from .packing import pack
    from .target import Target

__version__ = "0.1.0"

__all__ = [
    "ActivationNMD",
    "Fit",
    "ModelStack",
    "PackedMatrix",
    "PackedStack",
    "ReLUNMD",
    "SignedNMD",
    "StackFit",
    "SymmetricReLUNMD",
    "Target",
    "callbacks",
    "decompose",
    "io",
    "load",
    "metrics",
    "nn",
    "optim",
    "pack",
    "plot",
    "save",
    "tasks",
]

# Each part loads on first use, so that nobody waits for Lightning, nor `--help` for torch.
_PARTS = {
    "decomposition": ("Fit", "StackFit", "decompose"),
    "io": ("load", "save"),
    "models": (
        "ActivationNMD",
        "ModelStack",
        "PackedMatrix",
        "PackedStack",
        "ReLUNMD",
        "SignedNMD",
        "SymmetricReLUNMD",
    ),
    "packing": ("pack",),
    "target": ("Target",),
}

find_former_modules()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        for part, names in _PARTS.items():
            if name in names:
                globals()[name] = getattr(import_module(f".{part}", __name__), name)
                return globals()[name]
        return import_module(f".{name}", __name__)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

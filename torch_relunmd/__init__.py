"""ReLU nonlinear matrix decomposition for PyTorch: a sparse matrix X stored as max(0, WH)."""

from . import io, optim
from .decomposition import Fit, decompose
from .io import load, save
from .models import ReLUNMD, SymmetricReLUNMD
from .target import Target

__version__ = "0.1.0"

__all__ = [
    "Fit",
    "ReLUNMD",
    "SymmetricReLUNMD",
    "Target",
    "decompose",
    "io",
    "load",
    "optim",
    "save",
]

"""Factors, and the matrices that they stand for."""

from . import replicas  # noqa: F401  it registers its hook
from .activations import ActivationNMD
from .base import FactorModel
from .general import ReLUNMD
from .packed import PackedMatrix, PackedStack
from .signed import SignedNMD
from .stack import ModelStack
from .symmetric import SymmetricReLUNMD

__all__ = [
    "ActivationNMD",
    "FactorModel",
    "ModelStack",
    "PackedMatrix",
    "PackedStack",
    "ReLUNMD",
    "SignedNMD",
    "SymmetricReLUNMD",
]

"""Factors, and the matrices that they stand for."""

from .base import FactorModel
from .general import ReLUNMD
from .symmetric import SymmetricReLUNMD

__all__ = ["FactorModel", "ReLUNMD", "SymmetricReLUNMD"]

"""Files."""

from .reading import read_matrix
from .saving import load, save

__all__ = ["load", "read_matrix", "save"]

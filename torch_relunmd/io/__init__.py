"""Files."""

from .reading import LabelledMatrix, read_labelled, read_matrix
from .saving import load, save

__all__ = ["LabelledMatrix", "load", "read_labelled", "read_matrix", "save"]

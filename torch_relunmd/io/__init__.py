"""Files."""

from .labels import load_labels
from .reading import LabelledMatrix, read_labelled, read_matrix
from .saving import load, save

__all__ = ["LabelledMatrix", "load", "load_labels", "read_labelled", "read_matrix", "save"]

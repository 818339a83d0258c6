"""Files."""

from .labels import load_labels
from .reading import LabelledMatrix, read_labelled, read_matrix
from .recording import Recording
from .saving import load, save

__all__ = [
    "LabelledMatrix",
    "Recording",
    "load",
    "load_labels",
    "read_labelled",
    "read_matrix",
    "save",
]

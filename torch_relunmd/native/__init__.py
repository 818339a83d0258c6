"""The C kernel: its sources, its loader and the structs that it takes."""

from .loader import Library, library
from .structs import Batch, Entries, Pass, Product, Rows, Screen, Shortlist, Vectors, pointer, view

__all__ = [
    "Batch",
    "Entries",
    "Library",
    "Pass",
    "Product",
    "Rows",
    "Screen",
    "Shortlist",
    "Vectors",
    "library",
    "pointer",
    "view",
]

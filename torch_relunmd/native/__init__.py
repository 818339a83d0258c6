"""The C kernel: its sources, its loader and the structs that it takes."""

from .loader import Library, library
from .sharing import sharing_cores
from .structs import (
    AddUp,
    Batch,
    Direction,
    Entries,
    Pass,
    Product,
    Rows,
    Screen,
    Shortlist,
    pointer,
    view,
)

__all__ = [
    "AddUp",
    "Batch",
    "Direction",
    "Entries",
    "Library",
    "Pass",
    "Product",
    "Rows",
    "Screen",
    "Shortlist",
    "library",
    "pointer",
    "sharing_cores",
    "view",
]

"""The residual pass: one interface, with a folder for each back end."""

from .dense_rows import SMALL_MATRIX, UNKNOWN, projected, row_blocks
from .dispatch import residual_pass
from .interface import Factors, Residual, ResidualPass, around, flat_gradient
from .reconstruction import relu_product, relu_to_sparse
from .sharded import own_columns

__all__ = [
    "SMALL_MATRIX",
    "UNKNOWN",
    "Factors",
    "Residual",
    "ResidualPass",
    "around",
    "flat_gradient",
    "own_columns",
    "projected",
    "relu_product",
    "relu_to_sparse",
    "residual_pass",
    "row_blocks",
]

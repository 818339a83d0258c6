"""The residual pass, and all else that knows of tiles and threads."""

from .blocks import SMALL_MATRIX, UNKNOWN, projected, row_blocks
from .choice import residual_pass
from .context import exact_arithmetic
from .interface import Factors, Residual, ResidualPass
from .reconstruction import check_dense_fits, relu_product, relu_to_sparse

__all__ = [
    "SMALL_MATRIX",
    "UNKNOWN",
    "Factors",
    "Residual",
    "ResidualPass",
    "check_dense_fits",
    "exact_arithmetic",
    "projected",
    "relu_product",
    "relu_to_sparse",
    "residual_pass",
    "row_blocks",
]

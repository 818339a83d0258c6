"""The residual pass, and all else that knows of tiles and threads."""

from .blocks import SMALL_MATRIX, UNKNOWN, projected, row_blocks
from .choice import residual_pass
from .context import exact_arithmetic, without_autocast
from .interface import Factors, Residual, ResidualPass
from .memory import check_dense_fits, new_vector
from .reconstruction import relu_product, relu_to_sparse
from .stacks import invert_each, multiply_each
from .tall import gram, tall_times
from .vectors import added, combination, dots

__all__ = [
    "SMALL_MATRIX",
    "UNKNOWN",
    "Factors",
    "Residual",
    "ResidualPass",
    "added",
    "check_dense_fits",
    "combination",
    "dots",
    "exact_arithmetic",
    "gram",
    "invert_each",
    "multiply_each",
    "new_vector",
    "projected",
    "relu_product",
    "relu_to_sparse",
    "residual_pass",
    "row_blocks",
    "tall_times",
    "without_autocast",
]

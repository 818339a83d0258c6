"""The residual pass: one interface, with a folder for each back end."""

from .dense_rows import SMALL_MATRIX, row_blocks
from .dispatch import residual_pass
from .interface import Factors, Residual, ResidualPass, Visits, around, flat_gradient
from .losses import Loss
from .objective import Link, Objective
from .reconstruction import model_product, model_tiles, nonzeros_of
from .sampled import Lottery, SampledPass, is_worth_sampling
from .search import top_entries
from .sharded import own_columns

__all__ = [
    "SMALL_MATRIX",
    "Factors",
    "Link",
    "Loss",
    "Lottery",
    "Objective",
    "Residual",
    "ResidualPass",
    "SampledPass",
    "Visits",
    "around",
    "flat_gradient",
    "is_worth_sampling",
    "model_product",
    "model_tiles",
    "nonzeros_of",
    "own_columns",
    "residual_pass",
    "row_blocks",
    "top_entries",
]

"""X, checked and scaled once, with its mask."""

from .convert import Matrix
from .mask import Mask, without_nan
from .shards import ONE_PROCESS, Shards
from .sparse_rows import SparseRows
from .target import WORKING_DTYPES, Target, as_target

__all__ = [
    "ONE_PROCESS",
    "WORKING_DTYPES",
    "Mask",
    "Matrix",
    "Shards",
    "SparseRows",
    "Target",
    "as_target",
    "without_nan",
]

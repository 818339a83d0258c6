"""X, checked and scaled once, with its mask."""

from .compressed import CompressedRows
from .convert import Matrix
from .mask import Mask, without_nan
from .shards import ONE_PROCESS, Shards
from .target import WORKING_DTYPES, Target, as_target

__all__ = [
    "ONE_PROCESS",
    "WORKING_DTYPES",
    "CompressedRows",
    "Mask",
    "Matrix",
    "Shards",
    "Target",
    "as_target",
    "without_nan",
]

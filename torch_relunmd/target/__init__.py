"""X, checked and scaled once, with its mask."""

from .compressed import CompressedRows
from .convert import Matrix
from .mask import Mask
from .target import WORKING_DTYPES, Target, as_target

__all__ = ["WORKING_DTYPES", "CompressedRows", "Mask", "Matrix", "Target", "as_target"]

"""Replace a network's layers by smaller ones."""

from .api import compress, decompress
from .planning import Options
from .report import Report

__all__ = ["Options", "Report", "compress", "decompress"]

"""Replace a network's layers by smaller ones."""

from .api import Options, compress
from .report import Report

__all__ = ["Options", "Report", "compress"]

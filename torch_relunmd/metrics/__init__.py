"""Measures of a reconstruction: torchmetrics classes, and the same as functions."""

from . import functional
from .modules import (
    CompressionRatio,
    LatentError,
    MeanAngularDeviation,
    RelativeError,
    SupportF1,
    SupportPrecision,
    SupportRecall,
)

__all__ = [
    "CompressionRatio",
    "LatentError",
    "MeanAngularDeviation",
    "RelativeError",
    "SupportF1",
    "SupportPrecision",
    "SupportRecall",
    "functional",
]

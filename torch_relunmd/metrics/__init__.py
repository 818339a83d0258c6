"""Measures of a reconstruction or a ranking: torchmetrics classes, and the same as functions."""

from . import functional
from .modules import (
    CompressionRatio,
    LatentError,
    MeanAngularDeviation,
    NDCGAtK,
    PrecisionAtK,
    RelativeError,
    SupportF1,
    SupportPrecision,
    SupportRecall,
)

__all__ = [
    "CompressionRatio",
    "LatentError",
    "MeanAngularDeviation",
    "NDCGAtK",
    "PrecisionAtK",
    "RelativeError",
    "SupportF1",
    "SupportPrecision",
    "SupportRecall",
    "functional",
]

"""Layers whose weight is a packed matrix, and putting them into networks."""

from .attention.recorder import AttentionRecorder
from .compression.api import compress, decompress
from .compression.report import Report
from .layers.kinds import NMDConv2d, NMDEmbedding, NMDLinear
from .serialization import load_compressed, save_compressed

__all__ = [
    "AttentionRecorder",
    "NMDConv2d",
    "NMDEmbedding",
    "NMDLinear",
    "Report",
    "compress",
    "decompress",
    "load_compressed",
    "save_compressed",
]

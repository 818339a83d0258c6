"""Layers whose weight is a packed matrix, and putting them into networks."""

from .attention.recorder import AttentionRecorder
from .compression.api import compress, decompress
from .compression.report import Report
from .gating.api import gate
from .gating.report import GateReport
from .layers.kinds import NMDConv2d, NMDEmbedding, NMDLinear
from .serialization import load_compressed, save_compressed

__all__ = [
    "AttentionRecorder",
    "GateReport",
    "NMDConv2d",
    "NMDEmbedding",
    "NMDLinear",
    "Report",
    "compress",
    "decompress",
    "gate",
    "load_compressed",
    "save_compressed",
]

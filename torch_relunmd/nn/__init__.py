"""Layers whose weight is a packed matrix, and putting them into networks."""

from .compression import compress
from .files import load_compressed, save_compressed
from .layers import NMDConv2d, NMDEmbedding, NMDLinear
from .recording import AttentionRecorder
from .report import Report

__all__ = [
    "AttentionRecorder",
    "NMDConv2d",
    "NMDEmbedding",
    "NMDLinear",
    "Report",
    "compress",
    "load_compressed",
    "save_compressed",
]

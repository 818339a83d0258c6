"""Layers whose weight is a packed matrix, and putting them into networks."""

from . import functional
from .attention.recorder import AttentionRecorder
from .attention_gates.api import gate_attention
from .attention_gates.cache import KeyValueCache
from .attention_gates.report import AttentionGateReport
from .attention_gates.routing import gated_attention
from .compression.api import compress, decompress
from .compression.report import Report
from .gating.api import gate
from .gating.report import GateReport
from .labels import collate_labels
from .layers.kinds import NMDConv2d, NMDEmbedding, NMDLinear
from .output import NMDOutput
from .serialization import load_compressed, save_compressed

__all__ = [
    "AttentionGateReport",
    "AttentionRecorder",
    "GateReport",
    "KeyValueCache",
    "NMDConv2d",
    "NMDEmbedding",
    "NMDLinear",
    "NMDOutput",
    "Report",
    "collate_labels",
    "compress",
    "decompress",
    "functional",
    "gate",
    "gate_attention",
    "gated_attention",
    "load_compressed",
    "save_compressed",
]

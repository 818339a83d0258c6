"""Lightning callbacks."""

from .compression import NMDCompression
from .gating import NMDGating
from .recording import AttentionRecorder

__all__ = ["AttentionRecorder", "NMDCompression", "NMDGating"]

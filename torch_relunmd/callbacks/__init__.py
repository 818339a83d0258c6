"""Lightning callbacks."""

from .compression import NMDCompression
from .recording import AttentionRecorder

__all__ = ["AttentionRecorder", "NMDCompression"]

"""Record attention maps and activations, and keep them packed."""

from .recorder import AttentionRecorder

__all__ = ["AttentionRecorder"]

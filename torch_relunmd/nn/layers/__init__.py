"""Layers whose weight is a packed matrix."""

from .kinds import NMDConv2d, NMDEmbedding, NMDLinear

__all__ = ["NMDConv2d", "NMDEmbedding", "NMDLinear"]

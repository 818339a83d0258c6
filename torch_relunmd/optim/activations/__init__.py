"""Fit a thin product to a layer through the ReLU that follows it."""

from .sample import RowSample
from .solver import WhitenedAdam

__all__ = ["RowSample", "WhitenedAdam"]

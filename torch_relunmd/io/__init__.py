"""Files."""

from .saving import load, save

__all__ = ["load", "save"]

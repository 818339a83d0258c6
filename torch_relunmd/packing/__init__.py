"""Spend a budget of bytes on a matrix."""

from .api import pack

__all__ = ["pack"]

"""Scaled L-BFGS, the default solver."""

from .solver import ScaledLBFGS

__all__ = ["ScaledLBFGS"]

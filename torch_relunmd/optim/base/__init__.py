"""The base of all solvers."""

from .point import Free, Point
from .solver import Solver

__all__ = ["Free", "Point", "Solver"]

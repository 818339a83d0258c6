"""Choose a model, a start and a solver, and run the loop."""

from .api import decompose
from .result import Fit, StackFit

__all__ = ["Fit", "StackFit", "decompose"]

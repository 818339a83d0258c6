"""Solvers that step like ``torch.optim``'s."""

from .aapb import AAPB
from .anmd import ANMD
from .base import Solver
from .bcd import BCD
from .coordinate_descent import CoordinateDescent
from .ebcd import EBCD
from .em import EM
from .lbfgs.solver import ScaledLBFGS
from .naive import Naive
from .three_block import ThreeBlock
from .tikhonov import Tikhonov

__all__ = [
    "AAPB",
    "ANMD",
    "BCD",
    "EBCD",
    "EM",
    "CoordinateDescent",
    "Naive",
    "ScaledLBFGS",
    "Solver",
    "ThreeBlock",
    "Tikhonov",
]

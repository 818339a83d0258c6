"""Solvers that step like ``torch.optim``'s."""

from ..kernels import Factors, Residual
from ..kernels.losses import KL, Huber, Loss
from .aapb import AAPB
from .activations import WhitenedAdam
from .anmd import ANMD
from .base import Free, Point, Solver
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
    "KL",
    "CoordinateDescent",
    "Factors",
    "Free",
    "Huber",
    "Loss",
    "Naive",
    "Point",
    "Residual",
    "ScaledLBFGS",
    "Solver",
    "ThreeBlock",
    "Tikhonov",
    "WhitenedAdam",
]

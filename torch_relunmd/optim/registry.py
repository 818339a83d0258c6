"""The solvers by name."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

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

SOLVERS: dict[str, Callable[..., Solver]] = {
    "auto": ScaledLBFGS,
    "lbfgs": ScaledLBFGS,
    "bcd": BCD,
    "ebcd": EBCD,
    "naive": Naive,
    "anmd": ANMD,
    "em": EM,
    "3b": ThreeBlock,
    "nmdt": Tikhonov,
    "cd": CoordinateDescent,
    "aapb": AAPB,
    "apb": partial(AAPB, beta=0.0),
}


def solver_named(solver: str | type[Solver]) -> Callable[..., Solver]:
    if isinstance(solver, type) and issubclass(solver, Solver):
        return solver
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise ValueError(
            f"Unknown solver {solver!r}; use one of {', '.join(SOLVERS)}, or a subclass of Solver."
        )
    return SOLVERS[solver]

"""One matrix of a stack, as a solver that the loop can drive like any other."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ....kernels import Factors, residual_pass
from ....kernels.cpu.fused import FusedPass
from ....models import FactorModel
from ....target import Target
from ...base import Point
from .. import rules
from ..solver import ScaledLBFGS
from .solver import Lane, StackLBFGS

# Multiplications in a pass, beyond which its own threads serve a matrix as well.
_MOST_WORK = 1 << 25


def can_stack(target: Target, rank: int, ceiling: float | None) -> bool:
    small = math.prod(target.shape) * (rank + 8) <= _MOST_WORK
    by_row = sum(target.shape) * rank**2 <= rules.BY_ROW_ENTRIES
    return small and by_row and isinstance(residual_pass(target, ceiling=ceiling), FusedPass)


class StackMember(ScaledLBFGS):
    """Only its ``points`` are the stack's."""

    def __init__(self, model: FactorModel, X: Target, *, l2: float, stack: StackLBFGS) -> None:
        super().__init__(model, X, l2=l2)
        self._stack, self._is_settled = stack, True

    @property
    def settled(self) -> bool:
        return self._is_settled

    def points(self, theta: Factors) -> Iterator[Point]:
        assert isinstance(self.sweep, FusedPass)
        start = self._restart(theta)
        lane = Lane(self.target, self.sweep, self.model.rank, self.scaled_l2, self._budget, start)
        for point, settled in self._stack.points(lane):
            self._is_settled = settled
            yield point

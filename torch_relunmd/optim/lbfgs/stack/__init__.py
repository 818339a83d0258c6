"""Scaled L-BFGS on many small matrices at once, where one alone would spend its time on calls."""

from .member import StackMember, can_stack
from .solver import StackLBFGS
from .space import StackSpace

__all__ = ["StackLBFGS", "StackMember", "StackSpace", "can_stack"]

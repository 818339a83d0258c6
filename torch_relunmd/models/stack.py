"""Several matrices of one shape, each a module of its own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Generic, TypeVar, cast

import torch
from torch import Tensor, nn

from .base import FactorModel

Member = TypeVar("Member", bound=nn.Module)


def flat_index(index: int | tuple[int, ...], shape: tuple[int, ...]) -> int:
    """The number of a matrix in a stack of that ``shape``, in row-major order."""
    numbers = torch.arange(math.prod(shape[:-2]), device="cpu").view(shape[:-2])[index]
    if numbers.ndim:
        raise IndexError(f"A {shape} stack takes {len(shape) - 2} integer indices.")
    return int(numbers)


class Stack(nn.Module, Generic[Member]):
    def __init__(self, matrices: Sequence[Member], batch_shape: Sequence[int]) -> None:
        super().__init__()
        shapes = {cast(tuple[int, int], matrix.shape) for matrix in matrices}
        self.shape = (*batch_shape, *min(shapes, default=()))
        if len(matrices) != math.prod(batch_shape) or len(shapes) != 1:
            raise ValueError(f"these {len(matrices)} matrices do not make a {self.shape} stack")
        self.matrices = nn.ModuleList(matrices)

    def forward(self) -> Tensor:
        """The stack, as a dense (..., m, n) tensor."""
        return torch.stack([matrix() for matrix in self.matrices]).view(self.shape)

    def __getitem__(self, index: int | tuple[int, ...]) -> Member:
        return cast(Member, self.matrices[flat_index(index, self.shape)])


class ModelStack(Stack[FactorModel]):
    """A (..., m, n) stack of models. ``stack[i, j]`` is one of them.

    Args:
        matrices: Models of one shape, in row-major order. Their ranks may differ.
        batch_shape: The leading sizes.
    """

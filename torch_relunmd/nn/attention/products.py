"""Every matrix product as an einsum: a label for each axis of its two operands and its result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

_MATMULS = {"matmul", "rmatmul", "bmm", "mm", "baddbmm", "addmm", "linalg_matmul"}
PRODUCTS = {*_MATMULS, "einsum"}


class Operand(NamedTuple):
    tensor: Tensor
    axes: list[str]


class Product(NamedTuple):
    left: Operand
    right: Operand
    result: Operand

    def orders(self) -> tuple[tuple[Operand, Operand], ...]:
        return (self.left, self.right), (self.right, self.left)

    def axes_from(self, operand: Operand, other: Operand) -> list[str]:
        """The axes of the result that come from ``operand`` alone."""
        return [a for a in operand.axes if a in self.result.axes and a not in other.axes]

    def sizes(self, axes: Sequence[str]) -> list[int]:
        return [self.result.tensor.shape[self.result.axes.index(axis)] for axis in axes]


def read_product(
    name: str, args: Sequence[Any], tensors: list[Tensor], result: Tensor
) -> Product | None:
    """None if it has more or fewer operands than two, or takes a diagonal."""
    if len(tensors) < 2:
        return None
    left, right = tensors[:2] if name != "rmatmul" else tensors[1::-1]
    if name in ("baddbmm", "addmm"):
        left, right = tensors[1:3]
    if name in _MATMULS:
        rows, columns = "i" * (left.ndim > 1), "k" * (right.ndim > 1)
        equation = f"...{rows}j,...j{columns}->...{rows}{columns}"
    elif isinstance(args[0], str) and len(tensors) == 2:
        equation = args[0].replace(" ", "")
    else:
        return None
    given, arrow, wanted = equation.partition("->")
    if not arrow:
        wanted = "..." + "".join(sorted(a for a in given if a.isalpha() and given.count(a) == 1))
    terms = zip((*given.split(","), wanted), (left, right, result), strict=True)
    product = Product(*(Operand(tensor, _axes(term, tensor.ndim)) for term, tensor in terms))
    return product if all(len(set(axes)) == len(axes) for _, axes in product) else None


def _axes(term: str, ndim: int) -> list[str]:
    """The axes of an ellipsis are numbered from the right, as they are broadcast."""
    before, _, after = term.partition("...")
    return [*before, *map(str, range(ndim - len(before) - len(after), 0, -1)), *after]

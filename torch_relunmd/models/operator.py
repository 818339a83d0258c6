"""Products with a module's matrix: from either side, in batches, and sparse when it is frozen."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn
from torch._compile import _disable_dynamo
from torch.utils.checkpoint import checkpoint

from ..kernels.reconstruction import Tile, nonzeros_of
from ..linalg import exact_arithmetic, without_autocast
from ..target import Matrix, SparseRows
from ..target.batches import as_torch
from .storage.bits import is_traced

# Nonzeros are kept up to this share of the entries, beyond which dense tiles are as fast. So that
# a small model stays small, they are also at most so many for each byte that it holds, or few.
_SPARSE_SHARE, _PER_BYTE, _FEW = 1 / 8, 4, 1 << 22
_LEAST_BLOCK, _LEAST_WIDTH = 1 << 20, 16  # of a sparse V, to make dense at a time


class MatrixModule(nn.Module):
    """A module that stands for a matrix, and multiplies as one."""

    __array_ufunc__ = None  # so that NumPy leaves ``array @ self`` to us

    def __matmul__(self, V: Matrix) -> Tensor:
        """``self() @ V`` for a dense or sparse V of shape (n,) or (..., n, k); ``V @ self`` too.

        The result is dense, in the matrix's dtype. The matrix itself never is, except for second
        derivatives, forward mode and ``torch.func``. While no gradient is asked of it, a sparse one
        keeps its nonzeros as CSR.
        """
        return _product(self, V, transposed=False, from_left=False)

    def __rmatmul__(self, V: Matrix) -> Tensor:
        return _product(self, V, transposed=False, from_left=True)

    @property
    def T(self) -> Transpose:
        """The transpose, as a view that has ``@``, ``shape`` and ``T``, and is dense if called."""
        return Transpose(self)

    def _outline(self) -> tuple[tuple[int, int], torch.dtype, torch.device]:
        raise NotImplementedError

    def _tiles(self) -> Iterator[Tile]:
        raise NotImplementedError

    def _times(self, V: Tensor, transposed: bool) -> Tensor:
        """For a dense matrix V."""
        raise NotImplementedError


@dataclass(frozen=True)
class Transpose:
    T: MatrixModule
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.T._outline()[0][::-1]

    def __call__(self) -> Tensor:
        return torch.t(self.T())

    def __matmul__(self, V: Matrix) -> Tensor:
        return _product(self.T, V, transposed=True, from_left=False)

    def __rmatmul__(self, V: Matrix) -> Tensor:
        return _product(self.T, V, transposed=True, from_left=True)


@_disable_dynamo  # which would unroll the tiles, and could keep no nonzeros
def _product(matrix: MatrixModule, given: Matrix, transposed: bool, from_left: bool) -> Tensor:
    if isinstance(given, MatrixModule | Transpose):
        raise TypeError("One side of a product must be a plain matrix, such as model.to_sparse().")
    if given.is_complex() if isinstance(given, Tensor) else np.iscomplexobj(given):
        raise TypeError("V is complex; multiply its real and imaginary parts in turn.")
    (shape, dtype, device), flipped = matrix._outline(), transposed != from_left
    V, (m, n) = as_torch(given, dtype, device), shape[::-1] if flipped else shape
    axis = -1 if from_left or V.ndim == 1 else -2
    if not V.ndim or V.shape[axis] != n:
        raise ValueError(
            f"A matrix of shape {shape[::-1] if transposed else shape} multiplies a vector or a "
            f"matrix of {n} {'columns' if from_left else 'rows'}, but V has shape {tuple(V.shape)}."
        )
    kept = _kept_nonzeros(matrix)

    def times(block: Tensor) -> Tensor:
        block = (block.to_dense() if block.is_sparse else block).movedim(axis, 0)
        flat = block.reshape(n, math.prod(block.shape[1:]))
        with without_autocast(device):
            if is_traced() and not torch.compiler.is_compiling():  # no custom function will do
                found: Tensor = (matrix().T if flipped else matrix()) @ flat
            elif kept is None or not flat.numel():
                found = matrix._times(flat, flipped)
            else:
                found = _SparseProduct.apply(flat, *kept[:: -1 if flipped else 1])  # type: ignore[no-untyped-call]
        return found.reshape(m, *block.shape[1:]).movedim(0, axis)

    # A sparse V is made dense in blocks that are no larger than the result.
    across = -2 if from_left else -1
    if not V.is_sparse or V.requires_grad or V.ndim == 1 or m >= n or V.numel() <= _LEAST_BLOCK:
        return times(V)
    k = V.shape[across]
    width = max(_LEAST_WIDTH, k * m // n, k * _LEAST_BLOCK // V.numel())
    blocks = (V.narrow_copy(V.ndim + across, j, min(width, k - j)) for j in range(0, k, width))
    return torch.cat([checkpoint(times, block, use_reentrant=False) for block in blocks], across)


class _Kept(NamedTuple):
    marks: list[object]
    copies: list[Tensor]  # since fused optimizers and writes to .data leave versions alone
    both_ways: tuple[SparseRows, SparseRows] | None


# Beside the module, not in it, so that no copy or pickle holds them.
_kept: WeakKeyDictionary[MatrixModule, _Kept] = WeakKeyDictionary()


def _kept_nonzeros(matrix: MatrixModule) -> tuple[SparseRows, SparseRows] | None:
    """Those of a frozen matrix and of its transpose; None if it trains, or has too many."""
    if is_traced():
        return None
    held = [t for t in (*matrix._parameters.values(), *matrix._buffers.values()) if t is not None]
    trains = torch.is_grad_enabled() and any(t.requires_grad for t in held)
    if trains or matrix._modules or held[0].is_meta:  # such modules are parametrisations
        _kept.pop(matrix, None)
        return None
    marks: list[object] = [vars(matrix).get("ceiling")]
    marks += [(t.data_ptr(), t.shape, t.dtype, t.is_inference() or t._version) for t in held]
    kept = _kept.get(matrix)
    if kept is None or kept.marks != marks or not all(map(_equal, kept.copies, held)):
        shape, _, device = matrix._outline()
        room = max(_FEW, _PER_BYTE * sum(t.nbytes for t in held))
        with exact_arithmetic(device):
            found = nonzeros_of(matrix._tiles(), shape, min(room, _SPARSE_SHARE * math.prod(shape)))
            copies = [] if found is None else [t.clone() for t in held]
            kept = _kept[matrix] = _Kept(marks, copies, found and (found, found.transposed()))
    return kept.both_ways


def _equal(copy: Tensor, held: Tensor) -> bool:
    if type(copy) is Tensor and copy.is_cpu and copy.dtype == torch.float32:
        return bool((copy.numpy() == held.detach().numpy()).all())  # four times as fast
    return torch.equal(copy, held)


class _SparseProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, V: Tensor, matrix: SparseRows, transpose: SparseRows) -> Tensor:
        ctx.reversed = transpose, matrix
        with without_autocast(V.device):
            return matrix.times(V.detach())

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return _SparseProduct.apply(upstream, *ctx.reversed), None, None  # type: ignore[no-untyped-call]

"""Use max(0, WH + offset) without holding it dense."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..linalg import exact_arithmetic
from .tiled.tiling import Tiling


def relu_product(
    W: Tensor, H: Tensor, offset: Tensor, V: Tensor, ceiling: float | None = None
) -> Tensor:
    """min(ceiling, max(0, WH + offset)) @ V, one tile at a time in both directions."""
    product: Tensor = _ReLUProduct.apply(W, H, offset, V, ceiling)  # type: ignore[no-untyped-call]
    return product


def _relu_tile(W: Tensor, H: Tensor, offset: Tensor, ceiling: float | None = None) -> Tensor:
    return torch.mm(W, H).add_(offset).clamp_(0, ceiling)


class _ReLUProduct(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, W: Tensor, H: Tensor, offset: Tensor, V: Tensor, ceiling: float | None
    ) -> Tensor:
        ctx.save_for_backward(W, H, offset, V)
        ctx.ceiling = ceiling
        with exact_arithmetic(W.device):
            product = W.new_zeros(len(W), V.shape[1])
            for rows, columns in Tiling((len(W), len(V)), W.device):
                tile = _relu_tile(W[rows], H[:, columns], offset, ceiling)
                product[rows].addmm_(tile, V[columns])
        return product

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        W, H, offset, V = ctx.saved_tensors
        with exact_arithmetic(W.device):
            d_W, d_H, d_offset, d_V = map(torch.zeros_like, (W, H, offset, V))
            for rows, columns in Tiling((len(W), len(V)), W.device):
                tile = _relu_tile(W[rows], H[:, columns], offset, ctx.ceiling)
                d_V[columns].addmm_(tile.T, upstream[rows])
                d_tile = (upstream[rows] @ V[columns].T).mul_(tile > 0)
                if ctx.ceiling is not None:
                    d_tile.mul_(tile < ctx.ceiling)
                d_W[rows].addmm_(d_tile, H[:, columns].T)
                d_H[:, columns].addmm_(W[rows].T, d_tile)
                d_offset += d_tile.sum()
        return d_W, d_H, d_offset, d_V, None


def relu_to_sparse(W: Tensor, H: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """The (2, k) indices and the values of the positive entries of WH + offset, in no set order."""
    indices, values = [], []
    with exact_arithmetic(W.device):
        for rows, columns in Tiling((len(W), H.shape[1]), W.device):
            tile = _relu_tile(W[rows], H[:, columns], offset)
            row, column = tile.nonzero(as_tuple=True)
            indices.append(torch.stack([row + rows.start, column + columns.start]))
            values.append(tile[row, column])
        return torch.cat(indices, dim=1), torch.cat(values)

"""Use a model's matrix without holding it dense."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..linalg import exact_arithmetic
from .objective import Link
from .tiled.tiling import Tiling


def model_product(link: Link, W: Tensor, H: Tensor, offset: Tensor, V: Tensor) -> Tensor:
    """The model's matrix times V, one tile at a time in both directions."""
    product: Tensor = _ModelProduct.apply(W, H, offset, V, link)  # type: ignore[no-untyped-call]
    return product


class _ModelProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, W: Tensor, H: Tensor, offset: Tensor, V: Tensor, link: Link) -> Tensor:
        ctx.save_for_backward(W, H, offset, V)
        ctx.link = link
        with exact_arithmetic(W.device):
            product = W.new_zeros(len(W), V.shape[1])
            for rows, columns in Tiling((len(W), len(V)), W.device):
                tile = link(W[rows] @ H[:, columns], offset)
                product[rows].addmm_(tile, V[columns])
        return product

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        W, H, offset, V = ctx.saved_tensors
        with exact_arithmetic(W.device):
            d_W, d_H, d_offset, d_V = map(torch.zeros_like, (W, H, offset, V))
            for rows, columns in Tiling((len(W), len(V)), W.device):
                tile = ctx.link(W[rows] @ H[:, columns], offset)
                d_V[columns].addmm_(tile.T, upstream[rows])
                d_tile = (upstream[rows] @ V[columns].T).mul_(ctx.link.passes(tile))
                d_W[rows].addmm_(d_tile, H[:, columns].T)
                d_H[:, columns].addmm_(W[rows].T, d_tile)
                d_offset += (
                    d_tile * tile.sign() * (offset <= 0) if ctx.link.signed else d_tile
                ).sum()
        return d_W, d_H, d_offset, d_V, None


def model_nonzeros(link: Link, W: Tensor, H: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """The (2, k) indices and the values of a model's nonzeros, in no set order."""
    indices, values = [], []
    with exact_arithmetic(W.device):
        for rows, columns in Tiling((len(W), H.shape[1]), W.device):
            tile = link(W[rows] @ H[:, columns], offset)
            row, column = tile.nonzero(as_tuple=True)
            indices.append(torch.stack([row + rows.start, column + columns.start]))
            values.append(tile[row, column])
        return torch.cat(indices, dim=1), torch.cat(values)

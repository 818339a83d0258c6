"""Use a model's matrix without holding it dense."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..linalg import exact_arithmetic, without_autocast
from ..target import SparseRows
from .objective import Link
from .tiled.tiling import Tiling

Tile: TypeAlias = tuple[slice, slice, Tensor]  # rows, columns, and the entries there


def model_tiles(link: Link, W: Tensor, H: Tensor, offset: Tensor) -> Iterator[Tile]:
    for rows, columns in Tiling((len(W), H.shape[1]), W.device):
        yield rows, columns, link(W[rows] @ H[:, columns], offset)


def model_product(link: Link, W: Tensor, H: Tensor, offset: Tensor, V: Tensor) -> Tensor:
    """The model's matrix times V, one tile at a time in both directions."""
    product: Tensor = _ModelProduct.apply(W, H, offset, V, link)  # type: ignore[no-untyped-call]
    return product


class _ModelProduct(torch.autograd.Function):
    """The backward pass is plain torch, so it has derivatives too; those hold every tile."""

    @staticmethod
    def forward(ctx: Any, W: Tensor, H: Tensor, offset: Tensor, V: Tensor, link: Link) -> Tensor:
        ctx.save_for_backward(W, H, offset, V)
        ctx.link = link
        with exact_arithmetic(W.device):
            product = W.new_zeros(len(W), V.shape[1])
            for rows, columns, tile in model_tiles(link, W, H, offset):
                product[rows].addmm_(tile, V[columns])
        return product

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        W, H, offset, V = ctx.saved_tensors
        with without_autocast(W.device):
            d_W, d_H, d_offset, d_V = map(torch.zeros_like, (W, H, offset, V))
            for rows, columns, tile in model_tiles(ctx.link, W, H, offset):
                if ctx.needs_input_grad[3]:
                    d_V[columns].addmm_(tile.T, upstream[rows])
                if any(ctx.needs_input_grad[:3]):
                    d_tile = (upstream[rows] @ V[columns].T).mul_(ctx.link.passes(tile))
                    d_W[rows].addmm_(d_tile, H[:, columns].T)
                    d_H[:, columns].addmm_(W[rows].T, d_tile)
                    d_offset += (
                        d_tile * tile.sign() * (offset <= 0) if ctx.link.signed else d_tile
                    ).sum()
        return d_W, d_H, d_offset, d_V, None


def nonzeros_of(
    tiles: Iterable[Tile], shape: tuple[int, int], most: float = math.inf
) -> SparseRows | None:
    """The nonzeros of a matrix that comes in tiles; None once they are more than ``most``."""
    places, values, n = [], [], shape[1]
    for rows, columns, tile in tiles:
        row, column = tile.nonzero(as_tuple=True)
        if (most := most - len(row)) < 0:
            return None
        places.append((row + rows.start) * n + column + columns.start)
        values.append(tile[row, column])
    flat, order = torch.cat(places).sort()
    return SparseRows.from_sorted(shape, flat // n, flat % n, torch.cat(values)[order])

"""Apply a packed weight a tile at a time, so that neither pass holds it dense."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional, grad

from ...kernels.reconstruction import Tile
from ...linalg import without_autocast
from .bits import is_traced
from .parts import Parts
from .product import fused_product

if TYPE_CHECKING:
    from ..packed import PackedMatrix

_CPU_TILE, _ACCELERATOR_TILE, _LEAST_TILE, _LEAST_TILES = 1 << 19, 1 << 22, 1 << 12, 4


class Linear:
    channels, splits = -1, True

    def __call__(self, x: Tensor, weight: Tensor) -> Tensor:
        return functional.linear(x, weight)

    def mixed(self, x: Tensor, W: Tensor) -> Tensor:
        return functional.linear(x, W)

    def input_gradient(self, x: Tensor, weight: Tensor, upstream: Tensor) -> Tensor:
        return upstream @ weight

    def weight_gradient(self, x: Tensor, weight: Tensor, upstream: Tensor) -> Tensor:
        return upstream.reshape(-1, len(weight)).T @ x.reshape(-1, x.shape[-1])


class Transposed(Linear):
    """x @ weight: each row takes one of the input's channels, and adds to all of the output."""

    def __call__(self, x: Tensor, weight: Tensor) -> Tensor:
        return x @ weight

    def input_gradient(self, x: Tensor, weight: Tensor, upstream: Tensor) -> Tensor:
        return functional.linear(upstream, weight)

    def weight_gradient(self, x: Tensor, weight: Tensor, upstream: Tensor) -> Tensor:
        return super().weight_gradient(upstream, weight, x)


@dataclass
class Convolution:
    """On a batch of images."""

    filter_shape: tuple[int, ...]
    options: tuple[Any, Any, Any, int]  # stride, padding, dilation and groups
    channels = 1

    @property
    def splits(self) -> bool:
        return self.options[3] == 1

    def __call__(self, x: Tensor, weight: Tensor) -> Tensor:
        return functional.conv2d(x, self._filters(weight), None, *self.options)

    def mixed(self, x: Tensor, W: Tensor) -> Tensor:
        return functional.conv2d(x, W[..., None, None])

    def input_gradient(self, x: Tensor, weight: Tensor, upstream: Tensor) -> Tensor:
        found: Tensor = grad.conv2d_input(x.shape, self._filters(weight), upstream, *self.options)
        return found

    def weight_gradient(self, x: Tensor, weight: Tensor, upstream: Tensor) -> Tensor:
        shape = len(weight), *self.filter_shape
        found: Tensor = grad.conv2d_weight(x, shape, upstream, *self.options)
        return found.reshape(weight.shape)

    def _filters(self, weight: Tensor) -> Tensor:
        return weight.reshape(-1, *self.filter_shape)


# A map that is linear in its input and in a weight, each of whose rows gives one of the channels
# along the axis ``channels``. It ``splits`` if some rows can be applied without the others, and
# ``mixed`` applies a matrix to the channels alone.
Operation: TypeAlias = Linear | Convolution


def applied(matrix: PackedMatrix, operation: Operation, x: Tensor) -> Tensor:
    """``operation(x, matrix())``, in the dtype that a dense layer would use."""
    return matrix._onloaded(lambda x: _applied(matrix, operation, x), x)


def _applied(matrix: PackedMatrix, operation: Operation, x: Tensor) -> Tensor:
    dtype, device = matrix.dtype, x.device.type
    if device != "meta" and torch.is_autocast_enabled(device) and x.dtype != torch.float64:
        dtype = torch.get_autocast_dtype(device)
        x = x.to(dtype) if x.is_floating_point() else x
    if type(operation) is Linear and x.dtype == dtype:
        fused = fused_product(matrix, x)
        if fused is not None:
            return fused
    parts, like, thin = matrix._parts(), matrix._like(), None
    if parts.form == "low rank" and operation.splits and not parts.causal:
        W, H = parts.factors(like.dtype)
        W, H = (W * 2.0**parts.exponent).to(dtype), H.to(dtype)
        thin = x @ W @ H if type(operation) is Transposed else operation.mixed(operation(x, H), W)
        parts = parts._replace(form="sparse", W=None, H=None)
        if parts.grid is None and not parts.entries:
            return thin
    floats, is_small = parts.floats(), parts.shape[0] * parts.shape[1] <= _LEAST_TILE
    # A mismatch takes the plain way too, so that torch words the error.
    is_plain = x.dtype != dtype or x.device != like.device or x.is_meta or x.is_nested
    if is_traced() or is_small or is_plain or matrix._is_unrounded:
        result = operation(x, parts.dense(like).to(dtype))
    elif torch.is_grad_enabled() and any(t.requires_grad for t in (x, *floats)):
        result = _ByTiles.apply(parts, like, operation, x, *floats)  # type: ignore[no-untyped-call]
    else:
        result = _forward(parts, like, operation, x)
    return result if thin is None else thin + result


def tiles_of(matrix: PackedMatrix) -> Iterator[Tile]:
    parts, like = matrix._parts(), matrix._like()
    for rows, tile in parts.tiles(_height(parts, Linear(), like), like):
        yield rows, slice(0, parts.shape[1]), tile.to(matrix.dtype)


def _height(parts: Parts, operation: Operation, x: Tensor) -> int:
    m, n = parts.shape
    entries = min(_CPU_TILE if x.is_cpu else _ACCELERATOR_TILE, m * n // _LEAST_TILES)
    return max(1, entries // n) if operation.splits else m


def _forward(parts: Parts, like: Tensor, operation: Operation, x: Tensor) -> Tensor:
    tiles = parts.tiles(_height(parts, operation, x), like)
    if type(operation) is Transposed:
        total = like.new_zeros(*x.shape[:-1], parts.shape[1])
        for rows, tile in tiles:
            total += operation(x[..., rows], tile.to(x.dtype))
        return total.to(x.dtype)
    return torch.cat([operation(x, tile.to(x.dtype)) for _, tile in tiles], operation.channels)


class _ByTiles(torch.autograd.Function):
    """Saves only the input and the parameters, and decodes each tile again for the gradients."""

    @staticmethod
    def forward(
        ctx: Any, parts: Parts, like: Tensor, operation: Operation, x: Tensor, *floats: Tensor
    ) -> Tensor:
        ctx.save_for_backward(x, *floats)
        ctx.settings = parts, like, operation
        return _forward(parts, like, operation, x)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (x, *floats), (parts, like, operation) = ctx.saved_tensors, ctx.settings
        (x_needs, *needs), again = ctx.needs_input_grad[3:], torch.is_grad_enabled()
        if not again:  # no gradient of these gradients is asked for
            floats = [t.detach().requires_grad_(n) for t, n in zip(floats, needs, strict=True)]
        wanted, supply = [t for t in floats if t.requires_grad], iter(floats)
        of_x, sums = (
            upstream.new_zeros(x.shape) if x_needs else None,
            {id(t): torch.zeros_like(t) for t in wanted},
        )
        with torch.enable_grad(), without_autocast(x.device):
            parts = parts.with_floats(lambda _: next(supply))
            for rows, tile in parts.tiles(_height(parts, operation, x), like):
                tile = tile.to(x.dtype)
                with torch.set_grad_enabled(again):
                    inputs, share = rows, upstream
                    if type(operation) is not Transposed:
                        inputs = slice(None)
                        share = upstream.narrow(operation.channels, rows.start, len(tile))
                    if of_x is not None:
                        of_x[..., inputs].add_(operation.input_gradient(x, tile, share))
                    if tile.requires_grad:
                        of_tile = operation.weight_gradient(x[..., inputs], tile, share)
                        found = torch.autograd.grad(
                            tile, wanted, of_tile, True, again, materialize_grads=True
                        )
                        sums = {k: a + b for (k, a), b in zip(sums.items(), found, strict=True)}
        return None, None, None, of_x, *(sums.get(id(t)) for t in floats)

"""Surrogate gradients for a soft threshold. They change no value."""

from __future__ import annotations

import torch
from torch import Tensor


def leaky(shrunk: Tensor, product: Tensor, leak: float) -> Tensor:
    """``shrunk``, whose zeros pass that share of their gradient on to the ``product``."""
    if not (leak and product.requires_grad):
        return shrunk
    inside = 1 - shrunk.detach().sign().abs()  # faster than a mask of booleans
    return shrunk.addcmul(product - product.detach(), inside, value=leak)


def revivable(offset: Tensor) -> Tensor:
    """min(offset, 0). An offset above 0, where no threshold is left, can still be led back.

    A gradient that leads further up is dropped, or the way back would be as long. A compiled graph
    cannot hold that hook, and passes both.
    """
    if not (offset.requires_grad and torch.is_grad_enabled()):
        return offset
    excess = offset.detach().clamp(min=0)
    clamped = offset - excess
    if clamped.requires_grad and not torch.compiler.is_compiling():
        clamped.register_hook(lambda g: g if g is None else g.where(excess == 0, g.clamp(min=0)))
    return clamped

"""Surrogate gradients for a soft threshold. They change no value."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


def revivable(offset: Tensor) -> Tensor:
    """min(offset, 0). An offset above 0, where no threshold is left, can still be led back."""
    is_plain = torch.autograd.forward_ad._current_level >= 0 or torch._C._get_tracing_state()
    if is_plain or not (offset.requires_grad and torch.is_grad_enabled()):
        return offset
    clamped: Tensor = _Revivable.apply(offset)  # type: ignore[no-untyped-call]
    return clamped


class _Revivable(torch.autograd.Function):
    """Passing every gradient would let the offset drift up, and need as long to come back."""

    generate_vmap_rule = True

    @staticmethod
    def forward(offset: Tensor) -> Tensor:
        return offset.clamp(max=0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0] <= 0)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return upstream.where(ctx.saved_tensors[0], upstream.clamp(min=0))

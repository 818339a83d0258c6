"""The latent loss under autograd."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..kernels import Factors, ResidualPass
from ..linalg import exact_arithmetic
from ..target import Target


def latent_loss(
    W: Tensor, H: Tensor, offset: Tensor, target: Target, sweep: ResidualPass, relative: bool
) -> Tensor:
    W, H, offset = (tensor.to(target.dtype) for tensor in (W, H, offset))
    # What turns the pass's scaled loss into the one asked for.
    unit = target.scaled_norm**-2 if relative else target.scale * target.scale
    loss: Tensor = _LatentLoss.apply(  # type: ignore[no-untyped-call]
        W, H, offset, target.scale, unit, sweep, torch.is_grad_enabled()
    )
    return loss


class _LatentLoss(torch.autograd.Function):
    """The one sweep that gives the loss gives its gradient too, so backward only scales that."""

    @staticmethod
    def forward(
        ctx: Any,
        W: Tensor,
        H: Tensor,
        offset: Tensor,
        scale: float,
        unit: float,
        sweep: ResidualPass,
        with_gradient: bool,
    ) -> Tensor:
        for_W, for_H, for_offset = (with_gradient and need for need in ctx.needs_input_grad[:3])
        with exact_arithmetic(W.device):
            theta = Factors(W, H, float(offset)).rescaled(1 / scale)
            residual = sweep(
                theta,
                right=theta.H.T if for_W else None,
                left=theta.W.T if for_H else None,
                total=for_offset,
            )
            slope = 2 * unit / scale**0.5
            ctx.save_for_backward(
                residual.right * slope if for_W else None,
                residual.left * slope if for_H else None,
                W.new_tensor(residual.total * 2 * unit / scale) if for_offset else None,
            )
            return W.new_tensor(residual.latent_loss * unit)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients = (None if saved is None else saved * upstream for saved in ctx.saved_tensors)
        return *gradients, None, None, None, None

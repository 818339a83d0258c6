"""The latent loss under autograd."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

import torch
from torch import Tensor

from ..kernels import Factors, ResidualPass
from ..linalg import exact_arithmetic
from ..target import Target

# From some tensors, and whether each needs a gradient, to a loss and those gradients.
Evaluation: TypeAlias = Callable[
    [Sequence[Tensor], Sequence[bool]], tuple[Tensor, Sequence[Tensor | None]]
]


def latent_loss(
    W: Tensor, H: Tensor, offset: Tensor, target: Target, one_pass: ResidualPass, relative: bool
) -> Tensor:
    # What turns the pass's scaled loss into the one asked for.
    scale, unit = target.scale, target.scaled_norm**-2 if relative else target.scale * target.scale

    def evaluate(tensors: Sequence[Tensor], needs: Sequence[bool]) -> tuple[Tensor, Any]:
        (W, H, offset), (for_W, for_H, for_offset) = tensors, needs
        theta = Factors(W, H, float(offset)).rescaled(1 / scale)
        right, left = theta.H.T if for_W else None, theta.W.T if for_H else None
        residual = one_pass(theta, right=right, left=left, total=for_offset)
        slope = 2 * unit / scale**0.5
        return W.new_tensor(residual.latent_loss * unit), (
            residual.right * slope if for_W else None,
            residual.left * slope if for_H else None,
            W.new_tensor(residual.total * 2 * unit / scale) if for_offset else None,
        )

    return differentiable(evaluate, *(tensor.to(target.dtype) for tensor in (W, H, offset)))


def differentiable(evaluate: Evaluation, *tensors: Tensor) -> Tensor:
    """The loss, for one pass that gives its gradients too. It has no second derivative."""
    loss: Tensor = _Loss.apply(evaluate, torch.is_grad_enabled(), *tensors)  # type: ignore[no-untyped-call]
    return loss


class _Loss(torch.autograd.Function):
    """Backward scales the gradients in place and gives them away, since they may be huge."""

    @staticmethod
    def forward(ctx: Any, evaluate: Evaluation, with_gradient: bool, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors)
        ctx.evaluate, needs = evaluate, [with_gradient and n for n in ctx.needs_input_grad[2:]]
        with exact_arithmetic(tensors[0].device):
            loss, ctx.gradients = evaluate(tensors, needs)
        return loss

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients, ctx.gradients = ctx.gradients, None
        if gradients is None:  # the graph was retained
            with exact_arithmetic(upstream.device):
                gradients = ctx.evaluate(ctx.saved_tensors, ctx.needs_input_grad[2:])[1]
        if torch.is_grad_enabled():
            upstream = upstream + _NoDerivative.apply(*ctx.saved_tensors)  # type: ignore[no-untyped-call]
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(upstream):
            return None, None, *(g if g is None else g * upstream for g in gradients)
        is_one = upstream.is_cpu and float(upstream) == 1
        return None, None, *(g if g is None or is_one else g.mul_(upstream) for g in gradients)


class _NoDerivative(torch.autograd.Function):
    """A zero that depends on the tensors. ``once_differentiable`` would let them pass as fixed."""

    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> Tensor:
        return tensors[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> NoReturn:
        raise RuntimeError(
            "The latent loss has no second derivative here. For a gradient penalty or a Hessian, "
            "write it out from the dense scores, such as model.rows(index, latent=True)."
        )

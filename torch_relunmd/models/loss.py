"""The latent loss under autograd."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

import torch
from torch import Tensor

from ..kernels import Factors, ResidualPass
from ..linalg import exact_arithmetic
from ..target import Target

# From some tensors, whether each needs a gradient, and perhaps a weight for each row, to a loss and
# those gradients.
Evaluation: TypeAlias = Callable[
    [Sequence[Tensor], Sequence[bool], Tensor | None], tuple[Tensor, Sequence[Tensor | None]]
]


def latent_loss(
    W: Tensor, H: Tensor, offset: Tensor, target: Target, one_pass: ResidualPass, relative: bool
) -> Tensor:
    # What turns the pass's scaled loss into the one asked for.
    scale, unit = target.scale, target.scaled_norm**-2 if relative else target.scale * target.scale

    def evaluate(tensors: Sequence[Tensor], needs: Sequence[bool], _: object) -> tuple[Tensor, Any]:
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


def differentiable(
    evaluate: Evaluation, *tensors: Tensor, per_row: Callable[..., Tensor] | None = None
) -> Tensor:
    """The loss, for one pass that gives its gradients too; or ``per_row(*tensors)``, its terms."""
    loss: Tensor = _Loss.apply(evaluate, per_row, torch.is_grad_enabled(), *tensors)  # type: ignore[no-untyped-call]
    return loss


class _Loss(torch.autograd.Function):
    """Backward scales the gradients in place and gives them away, since they may be huge."""

    @staticmethod
    def forward(
        ctx: Any, evaluate: Evaluation, per_row: Any, trains: bool, *tensors: Tensor
    ) -> Any:
        ctx.save_for_backward(*tensors)
        ctx.evaluate, ctx.gradients = evaluate, None
        with exact_arithmetic(tensors[0].device):
            if per_row is not None:
                return per_row(*tensors)
            needs = [trains and need for need in ctx.needs_input_grad[3:]]
            loss, ctx.gradients = evaluate(tensors, needs, None)
        return loss

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients, ctx.gradients = ctx.gradients, None
        row_weights, factor = None, upstream
        if upstream.ndim:
            row_weights, factor = upstream, upstream.new_ones(())
        if gradients is None:  # the loss came row by row, or the graph was retained
            needs = ctx.needs_input_grad[3:]
            with exact_arithmetic(upstream.device):
                gradients = ctx.evaluate(ctx.saved_tensors, needs, row_weights)[1]
        if torch.is_grad_enabled():
            factor = factor + _NoDerivative.apply(*ctx.saved_tensors, row_weights)  # type: ignore[no-untyped-call]
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(factor):
            gradients = [g if g is None else g * factor for g in gradients]
        elif not (factor.is_cpu and float(factor) == 1):
            gradients = [g if g is None else g.mul_(factor) for g in gradients]
        return None, None, None, *gradients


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

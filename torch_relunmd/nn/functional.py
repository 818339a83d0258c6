"""The latent loss of a network's last layer, as a function."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch._compile import _disable_dynamo
from torch.nn.functional import pad
from torch.nn.parallel import DistributedDataParallel

from ..kernels import Factors, Loss, row_blocks
from ..kernels.dispatch import back_end
from ..kernels.interface import Entries
from ..linalg import exact_arithmetic, keep_freed_memory, new_vector
from ..models.base import read_objective
from ..models.loss import differentiable
from ..target import Matrix
from ..target.batches import as_rows, batch_target

__all__ = ["latent_loss"]

# A block of outputs has at most so many weights, and four times as many scores. On the CPU it
# stays in cache, and is too small for the pass to plan a shortlist that would serve only once.
_CPU_BLOCK, _ACCELERATOR_BLOCK, _LEAST_OUTPUTS = 1 << 20, 1 << 26, 192


@_disable_dynamo  # as torch.compiler.disable, but without importing the compiler
def latent_loss(
    hidden: Tensor,
    weight: Tensor,
    targets: Matrix,
    bias: Tensor | None = None,
    ceiling: float | None = None,
    reduction: Literal["mean", "sum", "none"] = "mean",
    *,
    loss: str | Loss = "squared",
    zero_weight: float = 1.0,
    weights: Matrix | None = None,
    mask: Matrix | None = None,
    sparse: bool = False,
) -> Tensor:
    """The latent loss of the scores Θ = hidden @ weight.T + bias, which are never held.

    A nonzero target costs (Θ - target)², and a zero max(0, Θ)². It is computed in at least
    float32, also under autocast, and has no second derivative.

    Args:
        hidden: (..., features); a sparse one is made dense.
        weight: (outputs, features); a parameter, or the output of another network.
        targets: (..., outputs), nowhere negative: a dense or sparse tensor, an array or a SciPy
            matrix. Repeated entries of a sparse one add up. They get no gradient.
        bias: (outputs,), or one number as a tensor.
        ceiling: A target at or above it only asks for Θ ≥ ceiling. Use 1 for labels.
        reduction: The "mean" or the "sum" of the rows' losses; 0 for an empty batch. "none" gives
            each row's, and takes several times as long.
        loss: As ``decompose`` takes it. A scale that is not given comes from each batch.
        zero_weight: The weight of every zero.
        weights: Like ``targets``; only its values at their nonzeros count.
        mask: Like ``targets``; False marks an entry as unknown.
        sparse: Give ``weight`` a sparse gradient, with only the rows that are not zero. It is dense
            all the same for a weight that is no parameter, and under DDP, which takes a sparse one
            only from an embedding.
    """
    if reduction not in ("mean", "sum", "none"):
        raise ValueError(f'reduction must be "mean", "sum" or "none", but is {reduction!r}.')
    rows = checked_rows(hidden, weight, bias)
    objective = read_objective(False, ceiling, loss, zero_weight)
    dtype = torch.float64 if torch.float64 in (hidden.dtype, weight.dtype) else torch.float32
    shape = *hidden.shape[:-1], len(weight)
    X = as_rows(targets, shape, "targets")
    weights = None if weights is None else as_rows(weights, shape, "weights")
    mask = None if mask is None else as_rows(mask, shape, "mask")
    sparse = sparse and weight.is_leaf and DistributedDataParallel._get_active_ddp_module() is None
    scorer = _Scorer(None, 1 / max(len(rows), 1) if reduction == "mean" else 1.0, sparse)
    if len(rows):
        with exact_arithmetic(weight.device):
            target = batch_target(
                X, ceiling, weights=weights, mask=mask, dtype=dtype, device=weight.device
            )
            known = target.mask and target.mask._replace(entries=target.mask.entries.transposed())
            # A network's scores need not be of its targets' size, so those stay in their own units.
            entries = target.nonzeros.transposed()
            entries.values.mul_(target.scale)
            scorer.entries = Entries(entries, known, objective.suited_to(target))
    biases = (rows.new_zeros(()) if bias is None else bias).expand(len(weight))
    per_row = scorer.row_losses if reduction == "none" else None
    result = differentiable(scorer.evaluate, rows.to(dtype), weight, biases, per_row=per_row)
    if not result.isfinite().all():
        check_finite(weight=weight, bias=bias)
    return result.view(shape[:-1]) if reduction == "none" else result


def checked_rows(hidden: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """``hidden`` as a matrix. The weight's values are left for later: reading them takes long."""
    for name, given in ("hidden", hidden), ("weight", weight), ("bias", bias):
        if not isinstance(given, Tensor | None if name == "bias" else Tensor):
            raise TypeError(f"{name} must be a tensor, not a {type(given).__name__}.")
    shapes = [None if tensor is None else tuple(tensor.shape) for tensor in (hidden, weight, bias)]
    fits = weight.ndim == 2 and hidden.shape[-1:] == weight.shape[1:]
    if not fits or shapes[2] not in (None, (), (1,), weight.shape[:1]):
        raise ValueError(
            "hidden, weight and bias must have the shapes (..., features), (outputs, features) and "
            f"(outputs,), but have {shapes[0]}, {shapes[1]} and {shapes[2]}."
        )
    if hidden.device != weight.device:
        raise ValueError(f"hidden is on {hidden.device}, but weight on {weight.device}; move one.")
    check_finite(hidden=(hidden := hidden.to_dense()))
    return hidden.reshape(-1, weight.shape[1])


def check_finite(**tensors: Tensor | None) -> None:
    for name, tensor in tensors.items():
        if tensor is not None and len(wrong := (~tensor.isfinite()).nonzero()):
            raise ValueError(
                f"{name} has a NaN or infinite entry at {tuple(wrong[0].tolist())}; check the "
                "network's inputs, or lower the learning rate."
            )


@dataclass
class _Scorer:
    """Runs the residual pass on Θᵀ, a block of outputs at a time.

    That way round the weight is read once, in order, while the batch stays in cache. The bias joins
    a copy of each block as one more column, which meets a column of ones.
    """

    entries: Entries | None  # of the transposed targets; None for an empty batch
    factor: float
    sparse: bool

    def evaluate(
        self, tensors: Sequence[Tensor], needs: Sequence[bool], row_weights: Tensor | None
    ) -> tuple[Tensor, Any]:
        """The loss, and its gradients; with ``row_weights``, those of that sum of the rows'."""
        (hidden, weight, bias), (for_hidden, for_weight, for_bias) = tensors, needs
        slope = 2 * self.factor * (1 if row_weights is None else row_weights[:, None])
        extended = pad(hidden, (0, 1), value=1.0)
        H, right = extended.T.contiguous(), extended * slope
        total, d_hidden, d_bias = 0.0, torch.zeros_like(hidden), hidden.new_zeros(len(bias))
        d_weight = None
        if for_weight and not self.sparse:
            # Float16 would lose small slopes before a gradient scaler has raised them.
            if weight.dtype == torch.bfloat16:
                d_weight = torch.zeros_like(weight)
            else:
                d_weight = new_vector(hidden, weight.numel(), not len(hidden)).view(weight.shape)
        touched, slopes = [hidden.new_zeros(0, dtype=torch.long)], [hidden[:0]]
        for outputs, entries, block in self._blocks(*tensors):
            residual = back_end(entries)(
                Factors(block, H),
                right=right if for_weight or for_bias else None,
                left=block.T if for_hidden else None,
            )
            total += residual.latent_loss
            if for_hidden:
                d_hidden += residual.left.T[:, :-1]
            if for_bias:
                d_bias[outputs] = residual.right[:, -1]
            if d_weight is not None:
                d_weight[outputs] = residual.right[:, :-1]
            elif for_weight:
                found = residual.right[:, :-1].abs().amax(1).nonzero()[:, 0]
                touched.append(found + outputs.start)
                slopes.append(residual.right[found, :-1])
        if for_weight and self.sparse:
            d_weight = torch.sparse_coo_tensor(
                torch.cat(touched)[None],
                torch.cat(slopes),
                weight.shape,
                device=weight.device,
                check_invariants=False,
                is_coalesced=True,
            )
        gradients = d_hidden * slope if for_hidden else None, d_weight, d_bias if for_bias else None
        return hidden.new_tensor(total * self.factor), gradients

    def row_losses(self, hidden: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        """The pass gives only their sum, so these come from the objective in plain torch."""
        losses, H = hidden.new_zeros(len(hidden)), pad(hidden, (0, 1), value=1.0).T
        for _, (nonzeros, mask, objective, _), block in self._blocks(hidden, weight, bias):
            for outputs, x in row_blocks(nonzeros, mask):
                theta, part = block[outputs] @ H, nonzeros.row_range(outputs)
                costs = objective.loss.cost(theta.relu(), torch.zeros_like(x))
                costs, places = costs.flatten() * objective.zero_weight, part.flat_index()
                costs[places] = objective.costs(theta.flatten()[places], 0.0, *part[3:]).latent
                losses += costs.view_as(x).masked_fill_(x.isnan(), 0).sum(0)
        return losses

    def _blocks(
        self, hidden: Tensor, weight: Tensor, bias: Tensor
    ) -> Iterator[tuple[slice, Entries, Tensor]]:
        if self.entries is None:
            return
        keep_freed_memory()
        (count, features), (nonzeros, mask, objective, _) = weight.shape, self.entries
        room = _CPU_BLOCK if hidden.is_cpu else _ACCELERATOR_BLOCK
        height = max(_LEAST_OUTPUTS, room // max(features + 1, math.ceil(len(hidden) / 4)))
        buffer = hidden.new_empty(min(height, count), features + 1)
        for top in range(0, count, height):
            outputs = slice(top, min(top + height, count))
            block = buffer[: outputs.stop - top]
            block[:, :-1], block[:, -1] = weight[outputs], bias[outputs]
            known = mask and mask._replace(entries=mask.entries.row_range(outputs))
            yield outputs, Entries(nonzeros.row_range(outputs), known, objective), block

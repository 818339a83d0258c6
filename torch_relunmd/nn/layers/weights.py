"""Read the weight of a dense layer, and make the packed matrix that stands for one."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from ... import checks
from ...decomposition import decompose
from ...decomposition.result import uninterrupted
from ...linalg import exact_arithmetic
from ...models import PackedMatrix
from ...models.storage.parts import Parts
from ...models.storage.read_only import ReadOnly
from ...optim.updates.algebra import balanced
from ...packing.source import Source, target_for

_FITTING_STEPS = 150
# Leaks of 0.03 to 0.25 train about alike. With many more zeros, a small weight is learnt slowly.
_FIRST_ZEROS, LEAK = 0.6, 0.1
_SAMPLED_SIDE = 512


def is_transposed_linear(layer: nn.Module) -> bool:
    """Whether it is GPT-2's ``Conv1D``, told by name so that transformers need not be imported."""
    kinds = type(layer).__mro__
    return any(k.__name__ == "Conv1D" and k.__module__.startswith("transformers.") for k in kinds)


def source_parameter(layer: nn.Module, name: str) -> Tensor | None:
    """The parameter that trains, which pruning renames."""
    found: Tensor | None = getattr(layer, f"{name}_orig", getattr(layer, name, None))
    return found


def present_value(layer: nn.Module, name: str) -> Tensor | None:
    """A pruned layer refreshes its own attribute only in its next call."""
    with torch.no_grad():
        value, mask = source_parameter(layer, name), getattr(layer, f"{name}_mask", None)
        return None if value is None else (value if mask is None else value * mask).detach()


def weight_matrix(layer: nn.Module) -> Tensor:
    """(outputs, inputs), or (embeddings, features)."""
    weight = present_value(layer, "weight")
    assert weight is not None
    weight = weight.clone() if isinstance(weight, ReadOnly) else weight
    return weight.T if is_transposed_linear(layer) else weight.flatten(1)


def matrix_outline(layer: nn.Module) -> tuple[tuple[int, int], torch.dtype, torch.device]:
    """The shape, dtype and device of ``weight_matrix``, without computing it."""
    with torch.no_grad():
        weight = source_parameter(layer, "weight")
    assert weight is not None
    shape = len(weight), math.prod(weight.shape[1:])
    return shape[::-1] if is_transposed_linear(layer) else shape, weight.dtype, weight.device


def fitted_matrix(weight: Tensor, rank: int) -> PackedMatrix:
    """The NMD of that rank: the ReLU form if no entry is negative, else the signed one."""
    rank = checks.rank_for((len(weight), weight.shape[1]), rank)
    with exact_arithmetic(weight.device):
        signed = bool((weight < 0).any())
        target = target_for(weight, signed)
        fit = decompose(target, rank, signed=signed, offset="learn", max_iter=_FITTING_STEPS)
        theta, source = uninterrupted(fit).model._scaled(target), Source(target)
        if signed and target.relative_error(source.low_rank_loss(rank)) < fit.error:
            U, values, Vh = source.svd(rank)
            theta = theta._replace(W=U[:, :rank] * values[:rank], H=Vh[:rank], offset=0.0)
        W, H, offset = balanced(theta).rescaled(target.scale)
        form, offset = ("signed", min(offset, 0.0)) if signed else ("relu", offset)
        return _trainable(form, W, H, offset, weight.dtype)


def random_matrix(
    shape: tuple[int, int],
    rank: int,
    deviation: float,
    device: torch.device | str | None,
    dtype: torch.dtype | None,
) -> PackedMatrix:
    """A signed matrix whose entries have that standard deviation, from the global generator."""
    m, n = (checks.whole_number(side, "each size of a layer", 1) for side in shape)
    rank = checks.rank_for((m, n), rank)
    threshold, spread = _statistics(rank)
    size = deviation / spread
    W, Ht = (_directions(torch.randn(side, rank, device=device)) * size**0.5 for side in (m, n))
    return _trainable("signed", W, Ht.T, -threshold * size, dtype or torch.get_default_dtype())


def _directions(gaussian: Tensor) -> Tensor:
    """Rows of one length, since all the products of a short one would be inside the threshold."""
    return nn.functional.normalize(gaussian) if gaussian.shape[1] > 1 else gaussian


@cache
def _statistics(rank: int) -> tuple[float, float]:
    """The first threshold for products of such rows, and the deviation of what it leaves."""
    sample = np.random.default_rng(0).standard_normal((2, _SAMPLED_SIDE, rank))
    rows, columns = sample / np.linalg.norm(sample, axis=2, keepdims=True) if rank > 1 else sample
    sizes = np.abs(rows @ columns.T)
    threshold = float(np.quantile(sizes, _FIRST_ZEROS))
    return threshold, float(np.mean((sizes - threshold).clip(0) ** 2) ** 0.5)


def _trainable(form: str, W: Tensor, H: Tensor, offset: float, dtype: torch.dtype) -> PackedMatrix:
    parts = Parts((len(W), H.shape[1]), form, W, H, W.new_tensor(offset))
    return PackedMatrix._from_parts(parts, dtype, W.device, trainable=True)

"""Thin factors that take the place of a layer which feeds a ReLU."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import exact_arithmetic, widened
from ...models.activations import ActivationNMD
from ...optim.activations import RowSample, WhitenedAdam
from ...optim.activations.solver import STEPS

_HELD_OUT_SHARE, _MOST_HELD_OUT = 8, 1024
# Below this rank a step is cheap and the fit does not learn its rows by heart, so it takes more.
_CHEAP_RANK = 64


class ThinFit(NamedTuple):
    """A layer with the weight ``W @ H`` and this bias.

    The errors are relative, in the weighted activations, on rows that the fit has not seen.
    """

    W: Tensor  # (units, rank)
    H: Tensor  # (rank, inputs)
    bias: Tensor
    error: float
    svd_error: float


def fit_through_relu(
    weight: Tensor,
    bias: Tensor | None,
    rank: int,
    inputs: Tensor | Iterable[Tensor],
    *,
    scale: Tensor | None = None,
    shift: Tensor | None = None,
    importance: Tensor | None = None,
    effort: float = 1.0,
) -> ThinFit:
    """Match max(0, scale · layer(inputs) + shift); the calibrated SVD, if that is no worse."""
    rows = RowSample.of(inputs).rows()
    with exact_arithmetic(weight.device):
        weight = widened(weight)
        bias = weight.new_zeros(len(weight)) if bias is None else bias.to(weight)
        scale = torch.ones_like(bias) if scale is None else scale.to(weight)
        shift = torch.zeros_like(bias) if shift is None else shift.to(weight)
        importance = torch.ones_like(bias) if importance is None else importance.to(weight)
        # A unit with no scale is constant, whatever the layer gives it.
        inverse = scale.reciprocal().nan_to_num(posinf=0.0, neginf=0.0)
        weight, bias = scale[:, None] * weight, scale * bias + shift
        fitted, held_out = split_rows(rows.to(weight))
        model = model_for(weight, rank)
        steps = steps_for(effort * min(2, max(1, _CHEAP_RANK / rank)))
        solver = WhitenedAdam(
            model, weight, bias, fitted, importance=importance, steps=max(1, steps)
        )
        wanted = torch.addmm(bias, held_out, weight.T).relu_() * importance

        def outcome() -> tuple[float, tuple[Tensor, Tensor, Tensor]]:
            W, H = with_equal_peaks(inverse[:, None] * model.V.T, model.U.T)
            error = relative_error(model(held_out) * importance, wanted)
            return error, (W, H, inverse * (model.bias - shift))

        start = outcome()
        for _ in range(steps):
            solver.step()
        error, layer = min(start, outcome(), key=lambda found: found[0])
    return ThinFit(*layer, error, start[0])


def model_for(weight: Tensor, rank: int) -> ActivationNMD:
    units, inputs = weight.shape
    return ActivationNMD(inputs, units, rank, dtype=weight.dtype, device=weight.device)


def steps_for(effort: float) -> int:
    return max(round(STEPS * effort), effort > 0)


def split_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Shuffled rows to fit, and others to judge by; a lone row must serve for both."""
    count = min(max(1, len(rows) // _HELD_OUT_SHARE), _MOST_HELD_OUT)
    return rows[count:] if len(rows) > 1 else rows, rows[:count]


def with_equal_peaks(W: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
    """The same product, from factors whose entries are alike in size, to suit 16 bits."""
    ratio = H.abs().amax(1).sqrt() / W.abs().amax(0).sqrt()
    ratio = ratio.where(ratio.isfinite() & (ratio > 0), 1.0)
    return (W * ratio).contiguous(), (H / ratio[:, None]).contiguous()


def relative_error(got: Tensor, wanted: Tensor) -> float:
    size = float(wanted.abs().max()) or 1.0
    return float(((got - wanted) / size).norm()) / (float((wanted / size).norm()) or 1.0)

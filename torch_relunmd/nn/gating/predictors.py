"""Fit a block's predictor, and measure what it misses."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...linalg import widened
from ...optim.activations import WhitenedAdam
from .layers import Predictor, sketch_of
from .thin import model_for, relative_error, with_equal_peaks

_THRESHOLD_ROWS = 2048


class Quality(NamedTuple):
    computed: float
    recall: float
    error: float


def default_rank(weight: Tensor) -> int:
    """A multiple of 8 at which the predictor is about a sixth of the layer's work."""
    units, inputs = weight.shape
    return min(max(16, 8 * round(units * inputs / (units + inputs) / 48)), units, inputs)


def fit_predictor(
    first: nn.Linear, second: nn.Linear, rows: Tensor, rank: int, keep: float, steps: int
) -> Predictor:
    """One that picks the share ``keep`` of the units, on the mean over ``rows``."""
    weight = widened(first.weight)
    model, importance = model_for(weight, rank), widened(second.weight).norm(dim=0)
    solver = WhitenedAdam(
        model, weight, first.bias, rows, importance=importance, loss="support", steps=steps
    )
    for _ in range(steps):
        solver.step()
    predictor = Predictor(first.weight, rank)
    up, down = with_equal_peaks(model.V.T, model.U.T)
    predictor.up.copy_(up)
    predictor.down.copy_(down)
    predictor.offset.copy_(model.bias)
    predictor.sketch.copy_(sketch_of(first.weight))
    scores = predictor.scores(rows[:_THRESHOLD_ROWS]).flatten()
    predictor.offset.copy_(model.bias - _threshold(scores, keep))
    return predictor


def _threshold(scores: Tensor, keep: float) -> float:
    """Midway between two scores, so that no frequent token sits on the edge."""
    closed = round((1 - keep) * len(scores))
    if not closed:
        return -torch.inf
    below = scores.topk(len(scores) - closed + 1, sorted=False).values.min()
    above = scores[scores > below]
    return float((below + above.min()) / 2) if len(above) else float(below) - 1


def activations(first: nn.Linear, rows: Tensor) -> Tensor:
    return _linear(first, rows).relu_()


def quality(predictor: Predictor, first: nn.Linear, second: nn.Linear, rows: Tensor) -> Quality:
    hidden, picked = activations(first, rows), predictor.scores(rows) > 0
    fired, missed = int(hidden.count_nonzero()), int((hidden * ~picked).count_nonzero())
    error = relative_error(_linear(second, hidden * picked), _linear(second, hidden))
    return Quality(int(picked.sum()) / picked.numel(), 1 - missed / max(fired, 1), error)


def _linear(layer: nn.Linear, rows: Tensor) -> Tensor:
    weight = widened(layer.weight)
    bias = None if layer.bias is None else layer.bias.to(weight)
    return functional.linear(rows.to(weight), weight, bias)

"""A layer that feeds only a ReLU need only match what comes out of that, so try thin factors."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import inverse_gram, widened
from ...models.storage.parts import Parts
from ...packing.job import Job
from ...packing.packer import in_original_units
from ...packing.rounding.factors import rounded_product
from ...packing.rounding.tables import TABLE_BYTES
from ..gating.flow import Feed
from ..gating.thin import fit_through_relu, relative_error, split_rows

# The fit seldom gets below this share of its start's error, and takes seconds.
_BEST_GAIN = 0.55
_LEAST_ROWS = 256
_WIDTH = 5  # its rounding is small beside a thin layer's error


class Thin(NamedTuple):
    parts: Parts
    bias: Tensor | None


class ThroughReLU:
    """One layer's activations, on a sample of its inputs."""

    def __init__(self, weight: Tensor, bias: Tensor | None, feed: Feed, rows: Tensor) -> None:
        self._weight, self._feed = widened(weight), feed
        self._bias = None if bias is None else bias.to(self._weight)
        self._rows = rows.to(self._weight)
        self._held_out = split_rows(self._rows)[1]
        self._wanted = self._activations(self._weight, self._bias)
        self._importance = self._weight.new_ones(len(weight))
        if feed.reader is not None:
            self._importance = widened(feed.reader.weight).norm(dim=0)

    def error(self, weight: Tensor, bias: Tensor | None = None, weighed: bool = False) -> float:
        """Relative, in the activations of rows that the fit has not seen."""
        found = self._activations(weight, self._bias if bias is None else bias)
        importance = self._importance if weighed else 1.0
        return relative_error(found * importance, self._wanted * importance)

    def better_than(self, weight: Tensor, job: Job) -> Thin | None:
        """Thin factors in the job's bytes, if their activations come nearer than this weight's."""
        to_beat, spare = self.error(weight, weighed=True), int(self._bias is None)
        rank, metric = _affordable_rank(job) - spare, job.metric
        if not 0 < rank <= min(weight.shape) // 2 or len(self._rows) < _LEAST_ROWS:
            return None
        arguments = self._weight, self._bias, rank, self._rows
        scale, shift, importance = self._feed.scale, self._feed.shift, self._importance
        start = fit_through_relu(
            *arguments, scale=scale, shift=shift, importance=importance, effort=0
        )
        if _BEST_GAIN * start.error >= to_beat:
            return None
        W, H, bias, *_ = fit_through_relu(
            *arguments, scale=scale, shift=shift, importance=importance, effort=job.effort
        )
        if spare:  # the layer must not gain a bias, so one more term stands in for it
            W, H = torch.cat([W, bias[:, None]], 1), torch.cat([H, self._constant()[None]])
        dtype = job.precision.dtype
        parts = rounded_product(W / metric.scale, H, job.nbytes, dtype, metric.rows, metric.columns)
        if parts is None:
            return None
        parts = in_original_units(parts, job)
        found = Thin(parts, None if spare else bias)
        return found if self.error(parts.dense(W), found.bias, weighed=True) < to_beat else None

    def _constant(self) -> Tensor:
        """The mix of the inputs that is nearest to 1 on all rows."""
        gram = self._rows.T @ self._rows
        return inverse_gram(gram, 1e-5 * float(gram.diagonal().mean())) @ self._rows.sum(0)

    def _activations(self, weight: Tensor, bias: Tensor | None) -> Tensor:
        outputs = torch.nn.functional.linear(self._held_out, weight.to(self._weight), bias)
        if self._feed.scale is not None and self._feed.shift is not None:
            outputs = outputs * self._feed.scale.to(outputs) + self._feed.shift.to(outputs)
        return outputs.relu_()


def _affordable_rank(job: Job) -> int:
    size, lines = job.precision.dtype.itemsize, sum(job.metric.shape)
    if not job.precision.rounds:
        return job.nbytes // (size * lines)
    return int((job.nbytes - 4 * TABLE_BYTES) / (_WIDTH * lines / 8 + 2 * size + 2))

"""Share the budget among the layers, and pack each weight. The network is not changed."""

from __future__ import annotations

import math
import statistics
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ... import checks
from ...linalg import exact_arithmetic
from ...models import PackedMatrix
from ...models.packed import state_bytes
from ...models.storage.parts import Parts
from ...packing.baselines import Baselines
from ...packing.budget import shared_out, sizes_around
from ...packing.calibrated import Usage
from ...packing.candidates import Precision
from ...packing.forms.grid import AMPLE_BITS
from ...packing.job import Job
from ...packing.metric import Metric
from ...packing.packer import estimated_losses, least_bytes, packed
from ...packing.source import Source, target_for
from ..layers.base import NMDLayer
from ..layers.weights import present_value, weight_matrix
from ..selectors import obstacles
from ..trace import Forward
from .calibration import Seen, calibrate
from .report import LayerReport, Report
from .through_relu import ThroughReLU

# No layer gets less than this part of its even share, since its errors only estimate its worth.
_LEAST_SHARE, _LEAST_SHARE_IF_MEASURED = 0.75, 0.5
_FEW_SAMPLES = 32  # a worth from so many is trusted halfway


@dataclass(frozen=True)
class Options:
    budget: float
    half: bool
    effort: float

    @classmethod
    def checked(cls, budget: float, half: bool, effort: float) -> Options:
        budget = checks.real_number(budget, "budget", 0, 1, strict=True)
        return cls(budget, half, checks.real_number(effort, "effort", 0))


class Plan(NamedTuple):
    matrices: dict[str, PackedMatrix]
    biases: dict[str, Tensor]  # of the layers that were fitted through their ReLU
    report: Report


def plan(
    net: nn.Module,
    chosen: Mapping[str, nn.Module],
    options: Options,
    calibration: Iterable[Any] | None,
    forward: Forward | None,
    progress: bool | None,
) -> Plan:
    skipped = obstacles(net, chosen)
    weights = [_Weight(name, chosen[name], options) for name in chosen if name not in skipped]
    skipped |= {w.name: "it would not shrink" for w in weights if w.least >= w.dense_bytes}
    weights = [w for w in weights if w.name not in skipped]
    total = _weights_budget(weights, options.budget)
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()

    def steps(what: str, items: Iterable[Any] | None) -> Any:
        from tqdm.auto import tqdm

        return tqdm(items, desc=what, leave=False, disable=not progress)

    if calibration is not None and weights:
        with steps("calibrating", None) as bar:
            layers = {weight.name: weight.layer for weight in weights}
            seen = calibrate(net, layers, calibration, forward, bar.update)
        for weight in weights:
            weight.seen = seen.pop(weight.name)
    if all(w.is_packed for w in weights) and sum(w.present_bytes for w in weights) <= total:
        sizes = [w.present_bytes for w in weights]
    else:
        sizes = _shares(weights, total, steps("weighing layers", weights))
    matrices, rows = {}, []
    biases: dict[str, Tensor] = {}
    for weight, size in zip(steps("packing layers", weights), sizes, strict=True):
        if weight.is_packed and weight.present_bytes <= size:
            skipped[weight.name] = "it is within its share already"
        else:
            matrices[weight.name], bias, row = weight.packed(size)
            biases |= {} if bias is None else {weight.name: bias}
            rows.append(row)
    return Plan(matrices, biases, Report(layers=tuple(rows), skipped=skipped))


def _weights_budget(weights: list[_Weight], budget: float) -> int:
    """What the biases leave."""
    dense, biases = sum(w.dense_bytes for w in weights), sum(w.bias_bytes for w in weights)
    total, least = math.floor(budget * (dense + biases)) - biases, sum(w.least for w in weights)
    if total < least:
        raise ValueError(
            f"budget={budget:g} leaves too little beside the biases; these layers need at least "
            f"{1.01 * (least + biases) / (dense + biases):.3g}."
        )
    return total


def _shares(weights: list[_Weight], total: int, in_turn: Iterable[_Weight]) -> list[int]:
    """Each next byte goes to the layer where it helps the network's outputs most."""
    spare, dense = total - sum(w.least for w in weights), sum(w.dense_bytes for w in weights)
    extras = [spare]
    if len(weights) > 1:
        # A layer that was not measured counts as the usual one does.
        usual = statistics.median([w.worth for w in weights if w.worth] or [1.0])
        extras = shared_out(spare, [w.curve(spare * w.dense_bytes / dense, usual) for w in in_turn])
    return [min(w.least + n, w.dense_bytes - 1) for w, n in zip(weights, extras, strict=True)]


class _Weight:
    """One layer's weight. It is read anew when needed, so that only one copy exists at a time."""

    def __init__(self, name: str, layer: nn.Module, options: Options) -> None:
        self.name, self.layer, self._effort = name, layer, options.effort
        self.seen: Seen | None = None
        weight, bias = weight_matrix(layer), present_value(layer, "bias")
        self.dense_bytes, self.bias_bytes = weight.nbytes, 0 if bias is None else bias.nbytes
        self._entries = weight.numel()
        self.is_packed = isinstance(layer, NMDLayer)
        self.present_bytes = state_bytes(layer) - self.bias_bytes
        self._precision, self._device = Precision(weight.dtype, options.half), weight.device
        self._norm = float(weight.norm(dtype=torch.promote_types(weight.dtype, torch.float32)))
        self.least = least_bytes((len(weight), weight.shape[1]), self._precision)

    @property
    def worth(self) -> float | None:
        """What a relative squared error of 1 would cost at the network's outputs, if measured."""
        importance = self.seen and self.seen.importance
        return importance * self._norm**2 if importance else None

    def curve(self, even: float, usual_worth: float) -> dict[int, float]:
        """The loss for each number of bytes beyond the least."""
        samples = self.seen.samples if self.seen and self.worth else 0
        trust = samples / (samples + _FEW_SAMPLES)
        worth = (self.worth or 1.0) ** trust * usual_worth ** (1 - trust)
        least_share = trust * _LEAST_SHARE_IF_MEASURED + (1 - trust) * _LEAST_SHARE
        # Estimates are poor below a good grid's bits, so a layer that can have those keeps them.
        if even > (ample := 1.01 * AMPLE_BITS * self._entries / 8):
            least_share = max(least_share, ample / even)
        sizes = [self.least + extra for extra in sizes_around(even, least_share)]
        with exact_arithmetic(self._device):
            losses = estimated_losses(self._job(self._usage()), sizes)
        return {size - self.least: worth * loss for size, loss in losses.items()}

    def packed(self, nbytes: int) -> tuple[PackedMatrix, Tensor | None, LayerReport]:
        """The matrix, a new bias if that goes with it, and the report's row."""
        with exact_arithmetic(self._device):
            usage = self._usage()
            job = self._job(usage, nbytes)
            matrix = self._as_matrix(packed([job])[0])
            relu = usage and self._through_relu()
            if thin := relu and relu.better_than(matrix(), job):
                matrix = self._as_matrix(thin.parts)
            judge = usage.observed(job.metric.source) if usage else job.metric
            baselines = Baselines(job, judge, matrix.nbytes)
            if relu and thin:
                theirs = (math.nan if M is None else relu.error(M) for M in baselines.matrices())
                errors = [relu.error(matrix(), thin.bias), *theirs]
            else:
                errors = baselines.errors(matrix())
        self.seen = None
        row = LayerReport(
            name=self.name,
            bytes_before=self.dense_bytes + self.bias_bytes,
            bytes_after=matrix.nbytes + self.bias_bytes,
            form=matrix.describe(),
            calibrated=usage is not None,
            through_relu=thin is not None,
            error=errors[0],
            svd_error=errors[1],
            top_k_error=errors[2],
            rounding_error=errors[3],
        )
        return matrix, thin.bias if thin else None, row

    def _as_matrix(self, parts: Parts) -> PackedMatrix:
        return PackedMatrix._from_parts(parts, self._precision.dtype, self._device, trainable=True)

    def _through_relu(self) -> ThroughReLU | None:
        if not (self._effort and self.seen and self.seen.feed and self.seen.sample):
            return None
        layer = weight_matrix(self.layer), present_value(self.layer, "bias")
        return ThroughReLU(*layer, self.seen.feed, self.seen.sample.rows())

    def _usage(self) -> Usage | None:
        return self.seen.usage() if self.seen else None

    def _job(self, usage: Usage | None, nbytes: int = 0) -> Job:
        try:
            target = target_for(weight_matrix(self.layer))
        except ValueError as cause:
            raise ValueError(f"The weight of {self.name} cannot be compressed: {cause}") from None
        source = Source(target, self._precision.bits(16) // 8)
        metric = usage.expected(source) if usage else Metric(source)
        return Job(metric, self._precision, self._effort, nbytes)

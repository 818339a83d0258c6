"""Share the budget among the layers, and pack each weight. The network is not changed."""

from __future__ import annotations

import ctypes
import math
import statistics
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ... import checks
from ...linalg import exact_arithmetic
from ...models import PackedMatrix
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
from ..layers.experts import dense_name
from ..layers.weights import present_value, source_parameter, weight_matrix
from ..selectors import obstacles, owner_counts, tied_groups
from ..trace import Forward
from .calibration import Seen, calibrate, joint_usage
from .report import LayerReport, Report
from .through_relu import ThroughReLU

# No layer gets less than this part of its even share, since its errors only estimate its worth.
_LEAST_SHARE, _LEAST_SHARE_IF_MEASURED = 0.75, 0.5
_LARGE = 1 << 23  # entries of a weight whose temporaries do not come from the heap
_FEW_SAMPLES = 32  # a worth from so many is trusted halfway


@dataclass(frozen=True)
class Options:
    budget: float | None
    half: bool
    effort: float
    bits: float | None = None
    progress: float = 1.0  # of the way from dense to the budget, in equal ratios

    @classmethod
    def checked(
        cls, budget: float | None, bits: float | None, half: bool, effort: float
    ) -> Options:
        if (budget is None) == (bits is None):
            raise TypeError("Give either bits, such as bits=4.5, or a budget, such as 0.25.")
        if bits is None:
            budget = checks.real_number(budget, "budget", 0, 1, strict=True)
        else:
            bits = checks.real_number(bits, "bits", 0, 64, strict=True)
        return cls(budget, half, checks.real_number(effort, "effort", 0), bits)


class Plan(NamedTuple):
    matrices: dict[str, PackedMatrix]  # tied layers have the same one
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
    groups = tied_groups({name: layer for name, layer in chosen.items() if name not in skipped})
    weights = [_Weight(group, options) for group in groups]
    for weight in weights:
        if weight.least >= weight.dense_bytes:
            skipped |= dict.fromkeys(weight.layers, "it would not shrink")
    weights = [w for w in weights if w.name not in skipped]
    total = _weights_budget(weights, options)
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()

    def steps(what: str, items: Iterable[Any] | None) -> Any:
        from tqdm.auto import tqdm

        return tqdm(items, desc=what, leave=False, disable=not progress)

    if calibration is not None and weights:
        with steps("calibrating", None) as bar:
            layers = {name: layer for weight in weights for name, layer in weight.layers.items()}
            # A thin layer gets a bias of its own, and is judged by its own outputs alone.
            owners = owner_counts(net)
            thin = {w.name for w in weights if options.effort and w.stands_alone(owners)}
            seen = calibrate(net, layers, calibration, forward, bar.update, thin)
        for weight in weights:
            weight.seen = [seen.pop(name) for name in weight.layers]
    if all(w.is_packed for w in weights) and sum(w.present_bytes for w in weights) <= total:
        sizes = [w.present_bytes for w in weights]
    else:
        sizes = _shares(weights, total, steps("weighing layers", weights))
    matrices: dict[str, PackedMatrix] = {}
    biases: dict[str, Tensor] = {}
    rows = {}
    # The largest come last, when the others' Gram matrices are gone.
    in_turn = sorted(zip(weights, sizes, strict=True), key=lambda pair: pair[0].entries)
    for weight, size in steps("packing layers", in_turn):
        if weight.is_packed and weight.present_bytes <= size:
            skipped |= dict.fromkeys(weight.layers, "it is within its share already")
        else:
            matrix, bias, rows[weight] = weight.packed(size)
            matrices |= dict.fromkeys(weight.layers, matrix)
            biases |= {} if bias is None else {weight.name: bias}
    report = Report(layers=tuple(rows[w] for w in weights if w in rows), skipped=skipped)
    return Plan(matrices, biases, report)


def _weights_budget(weights: list[_Weight], options: Options) -> int:
    """What the biases leave."""
    biases = sum(w.bias_bytes for w in weights)
    dense, least = sum(w.dense_bytes for w in weights) + biases, sum(w.least for w in weights)
    name, asked, unit = "budget", options.budget, float(dense)
    if asked is None:
        name, asked, unit = "bits", options.bits or 0, sum(w.numbers for w in weights) / 8
    share = min(asked * (unit / dense), 1) if weights else 1
    total: int = math.floor(share**options.progress * dense) - biases
    if total < least:
        raise ValueError(
            f"{name}={asked:g} leaves too little beside the biases; these layers need at least "
            f"{1.01 * (least + biases) / unit:.3g}."
        )
    return total


def _shares(weights: list[_Weight], total: int, in_turn: Iterable[_Weight]) -> list[int]:
    """Each next byte goes to the layer where it helps the network's outputs most."""
    spare, entries = total - sum(w.least for w in weights), sum(w.entries for w in weights)
    extras = [spare]
    if len(weights) > 1:
        # A layer that was not measured counts as the usual one does.
        usual = statistics.median([w.worth for w in weights if w.worth] or [1.0])
        extras = shared_out(spare, [w.curve(spare * w.entries / entries, usual) for w in in_turn])
    return [min(w.least + n, w.dense_bytes - 1) for w, n in zip(weights, extras, strict=True)]


def _release_freed_memory() -> None:
    """glibc keeps what calibration has freed, and cannot use it for large blocks."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


class _Weight:
    """That of one layer, or of tied ones. It is read anew when needed, to spare the memory."""

    def __init__(self, layers: Mapping[str, nn.Module], options: Options) -> None:
        (self.name, self.layer), *_ = layers.items()
        self.layers, self._effort = layers, options.effort
        self.seen: list[Seen] = []
        weight = weight_matrix(self.layer)
        held = (source_parameter(layer, "bias") for layer in layers.values())
        biases = {bias for bias in held if bias is not None}
        self.dense_bytes, self.bias_bytes = weight.nbytes, sum(bias.nbytes for bias in biases)
        self.entries = weight.numel()
        self.numbers = self.entries + sum(bias.numel() for bias in biases)
        self.is_packed = isinstance(self.layer, NMDLayer)
        self.present_bytes = self.layer.matrix.nbytes if isinstance(self.layer, NMDLayer) else 0
        self._precision, self._device = Precision(weight.dtype, options.half), weight.device
        self._norm = float(weight.norm(dtype=torch.promote_types(weight.dtype, torch.float32)))
        self.least = least_bytes((len(weight), weight.shape[1]), self._precision)

    def stands_alone(self, owners: Counter[int]) -> bool:
        is_shared = len(self.layers) > 1 or owners[id(source_parameter(self.layer, "bias"))] > 1
        return not is_shared and dense_name(self.name) == self.name

    @property
    def worth(self) -> float | None:
        """What a relative squared error of 1 would cost at the network's outputs, if measured."""
        importance = sum(seen.importance or 0 for seen in self.seen)
        return importance * self._norm**2 if importance else None

    def curve(self, even: float, usual_worth: float) -> dict[int, float]:
        """The loss for each number of bytes beyond the least."""
        samples = max(seen.samples for seen in self.seen) if self.worth else 0
        trust = samples / (samples + _FEW_SAMPLES)
        worth = (self.worth or 1.0) ** trust * usual_worth ** (1 - trust)
        least_share = trust * _LEAST_SHARE_IF_MEASURED + (1 - trust) * _LEAST_SHARE
        # Estimates are poor below a good grid's bits, so a layer that can have those keeps them.
        if even > (ample := 1.01 * AMPLE_BITS * self.entries / 8):
            least_share = max(least_share, ample / even)
        sizes = [self.least + extra for extra in sizes_around(even, least_share)]
        with exact_arithmetic(self._device):
            losses = estimated_losses(self._job(joint_usage(self.seen)), sizes)
        return {size - self.least: worth * loss for size, loss in losses.items()}

    def packed(self, nbytes: int) -> tuple[PackedMatrix, Tensor | None, LayerReport]:
        """The matrix, a new bias if that goes with it, and the report's row."""
        with exact_arithmetic(self._device):
            usage = joint_usage(self.seen)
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
        self.seen = []
        row = LayerReport(
            name=self.name,
            tied=tuple(self.layers)[1:],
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
        if not ((seen := self.seen[0]).feed and seen.sample):
            return None
        layer = weight_matrix(self.layer), present_value(self.layer, "bias")
        return ThroughReLU(*layer, seen.feed, seen.sample.rows())

    def _job(self, usage: Usage | None, nbytes: int = 0) -> Job:
        if self.entries > _LARGE and self._device.type == "cpu":
            _release_freed_memory()
        try:
            target = target_for(weight_matrix(self.layer))
        except ValueError as cause:
            raise ValueError(f"The weight of {self.name} cannot be compressed: {cause}") from None
        source = Source(target, self._precision.bits(16) // 8)
        metric = usage.expected(source) if usage else Metric(source)
        return Job(metric, self._precision, self._effort, nbytes)

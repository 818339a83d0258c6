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
from ...packing.budget import shared_out, sizes_around
from ...packing.candidates import Precision
from ...packing.packer import (
    AMPLE_GRID_BITS,
    CalibratedPacker,
    Errors,
    Packer,
    least_bytes,
    packer_for,
)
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
    jobs = [_Job(name, layer, options) for name, layer in chosen.items() if name not in skipped]
    skipped |= {job.name: "it would not shrink" for job in jobs if job.least >= job.weight_bytes}
    jobs = [job for job in jobs if job.name not in skipped]
    total = _weights_budget(jobs, options.budget)
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()

    def steps(what: str, items: Iterable[Any] | None) -> Any:
        from tqdm.auto import tqdm

        return tqdm(items, desc=what, leave=False, disable=not progress)

    if calibration is not None and jobs:
        with steps("calibrating", None) as bar:
            layers = {job.name: job.layer for job in jobs}
            seen = calibrate(net, layers, calibration, forward, bar.update)
        for job in jobs:
            job.seen = seen.pop(job.name)
    if all(job.is_packed for job in jobs) and sum(job.present_bytes for job in jobs) <= total:
        sizes = [job.present_bytes for job in jobs]
    else:
        sizes = _shares(jobs, total, steps("weighing layers", jobs))
    matrices, rows = {}, []
    biases: dict[str, Tensor] = {}
    for job, size in zip(steps("packing layers", jobs), sizes, strict=True):
        if job.is_packed and job.present_bytes <= size:
            skipped[job.name] = "it is within its share already"
        else:
            matrices[job.name], bias, row = job.packed(size)
            biases |= {} if bias is None else {job.name: bias}
            rows.append(row)
    return Plan(matrices, biases, Report(layers=tuple(rows), skipped=skipped))


def _weights_budget(jobs: list[_Job], budget: float) -> int:
    """What the biases leave."""
    weights, biases = sum(job.weight_bytes for job in jobs), sum(job.bias_bytes for job in jobs)
    total, least = math.floor(budget * (weights + biases)) - biases, sum(job.least for job in jobs)
    if total < least:
        raise ValueError(
            f"budget={budget:g} leaves too little beside the biases; these layers need at least "
            f"{1.01 * (least + biases) / (weights + biases):.3g}."
        )
    return total


def _shares(jobs: list[_Job], total: int, in_turn: Iterable[_Job]) -> list[int]:
    """Each next byte goes to the layer where it helps the network's outputs most."""
    spare, weights = total - sum(job.least for job in jobs), sum(job.weight_bytes for job in jobs)
    extras = [spare]
    if len(jobs) > 1:
        # A layer that was not measured counts as the usual one does.
        usual = statistics.median([job.worth for job in jobs if job.worth] or [1.0])
        curves = [job.curve(spare * job.weight_bytes / weights, usual) for job in in_turn]
        extras = shared_out(spare, curves)
    return [
        min(job.least + own, job.weight_bytes - 1) for job, own in zip(jobs, extras, strict=True)
    ]


class _Job:
    """One layer. Its weight is read anew when needed, so that only one copy exists at a time."""

    def __init__(self, name: str, layer: nn.Module, options: Options) -> None:
        self.name, self.layer, self._effort = name, layer, options.effort
        self.seen: Seen | None = None
        weight, bias = weight_matrix(layer), present_value(layer, "bias")
        self.weight_bytes, self.bias_bytes = weight.nbytes, 0 if bias is None else bias.nbytes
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
        if even > (ample := 1.01 * AMPLE_GRID_BITS * self._entries / 8):
            least_share = max(least_share, ample / even)
        extras = sizes_around(even, least_share)
        with exact_arithmetic(self._device):
            losses = self._packer().estimated_losses([self.least + own for own in extras])
        return {size - self.least: worth * v for size, v in losses.items()}

    def packed(self, nbytes: int) -> tuple[PackedMatrix, Tensor | None, LayerReport]:
        """The matrix, a new bias if that goes with it, and the report's row."""
        with exact_arithmetic(self._device):
            packer, thin = self._packer(), None
            matrix = self._as_matrix(packer.packed(nbytes, self._effort))
            if isinstance(packer, CalibratedPacker) and (relu := self._through_relu()):
                thin = relu.better_than(matrix(), packer, nbytes, self._effort)
                if thin is not None:
                    matrix = self._as_matrix(thin.parts)
                    rivals = packer.baselines(matrix.nbytes)
                    found = [math.nan if own is None else relu.error(own) for own in rivals]
                    errors = Errors(relu.error(matrix(), thin.bias), *found)
            if thin is None:
                errors = packer.errors(matrix(), matrix.nbytes)
        self.seen = None
        return (
            matrix,
            None if thin is None else thin.bias,
            LayerReport(
                name=self.name,
                bytes_before=self.weight_bytes + self.bias_bytes,
                bytes_after=matrix.nbytes + self.bias_bytes,
                form=matrix.describe(),
                calibrated=isinstance(packer, CalibratedPacker),
                through_relu=thin is not None,
                error=errors.ours,
                svd_error=errors.svd,
                top_k_error=errors.top_k,
                rounding_error=errors.rounding,
            ),
        )

    def _as_matrix(self, parts: Parts) -> PackedMatrix:
        return PackedMatrix._from_parts(parts, self._precision.dtype, self._device, trainable=True)

    def _through_relu(self) -> ThroughReLU | None:
        if not (self._effort and self.seen and self.seen.feed and self.seen.sample):
            return None
        layer = weight_matrix(self.layer), present_value(self.layer, "bias")
        return ThroughReLU(*layer, self.seen.feed, self.seen.sample.rows())

    def _packer(self) -> Packer:
        try:
            usage = None if self.seen is None else self.seen.usage()
            return packer_for(weight_matrix(self.layer), self._precision, usage)
        except ValueError as cause:
            raise ValueError(f"The weight of {self.name} cannot be compressed: {cause}") from None

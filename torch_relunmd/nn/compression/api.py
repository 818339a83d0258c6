"""``compress``: replace a network's layers, within a budget of bytes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import nn

from ... import checks
from ...linalg import exact_arithmetic
from ...models import PackedMatrix
from ...models.packed import packed_bytes, state_bytes
from ...packing.api import in_own_units
from ...packing.baselines import rival_errors
from ...packing.budget import estimated_loss, loss_curve, shared_out
from ...packing.calibrated import Calibrated
from ...packing.search import best_mix
from ...packing.source import Source
from ...target import Target
from ..calibration import Forward, Inputs, call_on_batch, gather_inputs
from ..layers.base import NMDLayer
from ..layers.weights import present_value, weight_matrix
from ..selectors import Selection, choose_layers, obstacles, replace_layers, stand_in
from .report import LayerReport, Report

# No layer gets less than this part of its even share, since its errors only estimate its worth.
_LEAST_SHARE = 0.75


def compress(
    net: nn.Module,
    budget: float,
    *,
    layers: Selection | None = None,
    exclude: Selection = (),
    calibration: Iterable[Any] | None = None,
    forward: Forward | None = None,
    half: bool = True,
    effort: float = 1.0,
) -> Report:
    """Replace linear, embedding and convolution layers by NMD layers, in place; all or none.

    Each weight gets the best mix of NMD, low rank and a sparse remainder, as in ``pack``. An
    optimizer made before this call does not know the new parameters.

    Args:
        budget: Bytes of ``state_dict`` after, over those when dense, for the replaced layers.
        layers: Names, patterns such as "*.mlp.*", or classes; each takes all layers within the
            modules that it names. The default is all.
        exclude: The same, for layers to leave alone.
        calibration: Batches of input. With them, the error in each layer's outputs is minimised,
            rather than in its weight. That takes inputs² numbers of memory for each layer.
        forward: ``forward(net, batch)`` runs a batch. The default passes a mapping as keywords,
            the first of a tuple or list, or else the batch itself.
        half: Save the new parameters as float16. They keep the layer's dtype in memory so as to
            train, and are rounded in each call, so that a loaded copy gives equal outputs.
        effort: As in ``pack``.
    """
    options = Options.checked(budget, half, effort)
    chosen = choose_layers(net, layers, exclude)
    matrices, report = plan(net, chosen, options, calibration, forward)
    replace_layers(net, holding(net, matrices))
    return report


@dataclass(frozen=True)
class Options:
    budget: float
    half: bool
    effort: float

    @classmethod
    def checked(cls, budget: float, half: bool, effort: float) -> Options:
        budget = checks.real_number(budget, "budget", 0, 1, strict=True)
        return cls(budget, half, checks.real_number(effort, "effort", 0))


def holding(net: nn.Module, matrices: Mapping[str, PackedMatrix]) -> dict[str, NMDLayer]:
    """For each named layer, one like it that holds that matrix."""
    new = {}
    for name, matrix in matrices.items():
        layer = net.get_submodule(name)
        kind = stand_in(layer)
        assert kind is not None
        new[name] = kind._replacing(layer, matrix)
    return new


def plan(
    net: nn.Module,
    chosen: Mapping[str, nn.Module],
    options: Options,
    calibration: Iterable[Any] | None,
    forward: Forward | None,
) -> tuple[dict[str, PackedMatrix], Report]:
    """The new matrices; the network is not changed."""
    skipped = obstacles(net, chosen)
    jobs = [_Job(name, layer, options) for name, layer in chosen.items() if name not in skipped]
    skipped |= {
        job.name: "it would not shrink" for job in jobs if job.least_bytes >= job.weight_bytes
    }
    jobs = [job for job in jobs if job.name not in skipped]
    if calibration is not None and jobs:
        layers = {job.name: job.layer for job in jobs}
        inputs = gather_inputs(net, layers, calibration, forward or call_on_batch)
        for job in jobs:
            job.inputs = inputs.get(job.name)
    matrices, rows = {}, []
    for job, size in zip(jobs, _sizes(jobs, options.budget), strict=True):
        if job.is_packed and job.present_bytes <= size:
            skipped[job.name] = "it is within its share already"
        else:
            matrices[job.name], row = job.packed(size)
            rows.append(row)
    return matrices, Report(layers=tuple(rows), skipped=skipped)


def _sizes(jobs: list[_Job], budget: float) -> list[int]:
    """The bytes for each weight."""
    if not jobs:
        return []
    weights, biases = sum(job.weight_bytes for job in jobs), sum(job.bias_bytes for job in jobs)
    total, least = (
        math.floor(budget * (weights + biases)) - biases,
        sum(j.least_bytes for j in jobs),
    )
    if total < least:
        raise ValueError(
            f"budget={budget:g} leaves too little beside the biases; these layers need at least "
            f"{1.01 * (least + biases) / (weights + biases):.3g}."
        )
    if sum(job.present_bytes for job in jobs) <= total and all(job.is_packed for job in jobs):
        return [job.present_bytes for job in jobs]
    spare = total - least
    if len(jobs) > 1:
        extras = shared_out(spare, [job.curve(spare * job.weight_bytes / weights) for job in jobs])
    else:
        extras = [spare]
    sizes = (job.least_bytes + extra for job, extra in zip(jobs, extras, strict=True))
    return [min(size, job.weight_bytes - 1) for job, size in zip(jobs, sizes, strict=True)]


class _Job:
    """One layer. Its weight is read anew when needed, so that only one copy exists at a time."""

    def __init__(self, name: str, layer: nn.Module, options: Options) -> None:
        self.name, self.layer, self._options = name, layer, options
        self.inputs: Inputs | None = None
        weight, bias = weight_matrix(layer), present_value(layer, "bias")
        self.weight_bytes, self.bias_bytes = weight.nbytes, 0 if bias is None else bias.nbytes
        self.is_packed = isinstance(layer, NMDLayer)
        self.present_bytes = state_bytes(layer) - self.bias_bytes
        self._dtype, self._device = weight.dtype, weight.device
        self._half = options.half and weight.element_size() > 2
        self._width = 2 if self._half else weight.element_size()
        self.least_bytes = packed_bytes((len(weight), weight.shape[1]), "sparse", 0, 1, self._width)

    def curve(self, even: float) -> dict[int, float]:
        """The squared relative error for each number of bytes beyond the least."""
        with exact_arithmetic(self._device):
            source, calibrated = self._measures()
            loss = (
                partial(estimated_loss, source) if calibrated is None else calibrated.estimated_loss
            )
            unit = source.energy or 1.0 if calibrated is None else 1.0
            return loss_curve(
                lambda extra: loss(self.least_bytes + extra) / unit, even, _LEAST_SHARE
            )

    def packed(self, nbytes: int) -> tuple[PackedMatrix, LayerReport]:
        with exact_arithmetic(self._device):
            (source, calibrated), effort = self._measures(), self._options.effort
            if calibrated is None:
                parts, loss = best_mix(source, nbytes, effort)
            else:
                parts = calibrated.best_mix(nbytes, effort)
            parts = in_own_units(parts, source.target.scale, self._half)
            matrix = PackedMatrix._from_parts(parts, self._dtype, half=self._half, trainable=True)
            if calibrated is None:
                errors = source.target.relative_error(loss), *rival_errors(source, matrix.nbytes)
            else:
                error = calibrated.error(matrix() / source.target.scale)
                errors = error, *calibrated.rival_errors(matrix.nbytes)
        return matrix, LayerReport(
            name=self.name,
            bytes_before=self.weight_bytes + self.bias_bytes,
            bytes_after=matrix.nbytes + self.bias_bytes,
            form=matrix.describe(),
            calibrated=calibrated is not None,
            error=errors[0],
            svd_error=errors[1],
            top_k_error=errors[2],
        )

    def _measures(self) -> tuple[Source, Calibrated | None]:
        try:
            source = Source(Target(weight_matrix(self.layer), signed=True), self._width)
        except ValueError as cause:
            raise ValueError(f"The weight of {self.name} cannot be compressed: {cause}") from None
        if self.inputs is None or self.inputs.gram is None:
            return source, None
        return source, Calibrated(source, self.inputs.gram, self.inputs.samples)

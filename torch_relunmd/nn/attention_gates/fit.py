"""Fit a layer's thin maps through the softmax, and share the keys out over all heads."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle, islice

import torch
from torch import Tensor

from ...linalg import as_float64, svd, whitening
from ...models.base import seeded_generator
from .calibration import Sample, dense
from .gate import LARGEST_CODE, KeyGate, always_read

STEPS = 200
_RATE, _WARM_UP = 0.01, 10  # a faster fit serves the calibration's kind of text, and no other
_SCORES_PER_STEP = 1 << 16  # for each head
_RIDGE = 1e-4  # of the mean variance, so that directions without data stay quiet
_CODE_MARGIN = 1.25  # the codes' range, over that in the calibration
_FALL = 2.5  # a head's cost falls about as its keys to this power
_MOST_SHARE = 4  # a head gets between a quarter of the mean and four times as many


def fit_gate(samples: Sequence[Sample], rank: int, keys: int, context: int, steps: int) -> KeyGate:
    """From the calibrated SVD, Adam lowers the cross-entropy to the true attention."""
    heads, _, width = samples[0].keys.shape
    shape = heads, width, samples[0].values.shape[2], rank
    gate = KeyGate(shape, keys, context, samples[0].keys.device)
    # The first keys are unlike all others, and need no codes.
    ordinary = [slice(min(gate.sinks, x.keys.shape[1] // 2), None) for x in samples]
    all_keys = torch.cat(
        [x.keys[:, at] for x, at in zip(samples, ordinary, strict=True)], 1
    ).float()
    mean_key = all_keys.mean(1, keepdim=True)
    all_keys -= mean_key
    queries = torch.cat([x.query.reshape(heads, -1, width) for x in samples], 1).float()
    (query_white, query_root), (key_white, key_root) = _whitening(queries), _whitening(all_keys)
    U, values, Vh = svd(query_root @ key_root.mT)
    A, B = (basis[..., :rank] * values[:, None, :rank].sqrt() for basis in (U, Vh.mT))
    adam, generator = torch.optim.Adam([A, B], betas=(0.9, 0.99)), seeded_generator(0)
    for step, sample in enumerate(islice(cycle(samples), steps)):
        adam.param_groups[0]["lr"] = _RATE * min((step + 1) / _WARM_UP, 1 - step / steps)
        of_query, of_key = _gradients(gate, sample, query_white @ A, key_white @ B, generator)
        A.grad, B.grad = query_white.mT @ of_query, key_white.mT @ of_key
        adam.step()
    key_map = key_white @ B
    unit = (all_keys @ key_map).abs().amax(1, keepdim=True) * _CODE_MARGIN / LARGEST_CODE
    unit = unit.where(unit > 0, 1.0)
    gate.query_map.copy_(query_white @ A * unit)
    gate.key_map.copy_(key_map / unit)
    gate.key_offset.copy_(-(mean_key @ gate.key_map)[:, 0])
    all_values = [x.values[:, at] for x, at in zip(samples, ordinary, strict=True)]
    gate.value_map.copy_(_regression(all_keys @ gate.key_map, torch.cat(all_values, 1).float()))
    return gate


def _regression(codes: Tensor, values: Tensor) -> Tensor:
    """By least squares, from centred codes and a constant."""
    white = _whitening(codes)[0]
    slopes = white @ (white.mT @ (codes.mT @ values)) / codes.shape[1]
    return torch.cat([slopes, values.mean(1, keepdim=True)], 1)


def _whitening(rows: Tensor) -> tuple[Tensor, Tensor]:
    """For each head, R⁻¹ and R, where RᵀR is the rows' second moment."""
    moments = as_float64(rows.mT @ rows / rows.shape[1])
    diagonals = moments.diagonal(dim1=1, dim2=2)
    diagonals += _RIDGE * diagonals.mean(1, keepdim=True) + 1e-20
    white = torch.stack([whitening(moment) for moment in moments])
    return white.float().to(rows.device), (white.mT @ moments).float().to(rows.device)


def _gradients(
    gate: KeyGate, sample: Sample, query_map: Tensor, key_map: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """On some of the queries, and among the keys that they might pick."""
    keys, count = sample.keys.float(), len(sample.seen)
    heads, length, width = keys.shape
    some = torch.randperm(count, generator=generator, device="cpu").to(keys.device)
    some = some[: max(16, _SCORES_PER_STEP // length)]
    query = sample.query[:, some].float().reshape(heads, -1, width)
    allowed = sample.allowed(some)
    is_open = gate.may_pick(allowed)
    hidden, closed = (torch.where(mask, 0.0, -1e30) for mask in (allowed, is_open))
    thin, codes = query @ query_map, keys @ key_map
    shape = heads, -1, len(some), length
    wanted = (query @ keys.mT).view(shape).add_(hidden).softmax(-1).mul_(is_open)
    mass = wanted.sum(-1, keepdim=True)
    # A query counts by the root of its mass on those keys.
    weight = mass.clamp(min=1e-12).rsqrt() / mass.sqrt().mean((1, 2), keepdim=True).clamp(min=1e-6)
    slope = (thin @ codes.mT).view(shape).add_(closed).softmax(-1).mul_(mass).sub_(wanted)
    slope = slope.mul_(weight).flatten(1, 2)
    return query.mT @ (slope @ codes), keys.mT @ (slope.mT @ thin)


def head_costs(gate: KeyGate, samples: Sequence[Sample]) -> Tensor:
    """For each head of keys, what its errors would add to the KL divergence, up to a factor."""
    # Short texts are read as sparsely as long ones will be.
    keys = max(4, min(gate.keys, max(x.keys.shape[1] for x in samples) // 8))
    trial = KeyGate(gate.shape, keys, gate.context, gate.key_map.device)
    trial.load_state_dict(gate.state_dict() | {"budgets": trial.budgets})
    costs = gate.key_map.new_zeros(gate.shape[0])
    for sample in samples:
        arguments = sample.arguments()
        errors = trial(*arguments, 1.0) - dense(*arguments, 1.0)
        errors = errors[0].view(len(sample.seen), len(costs), -1)
        if sample.gradient is not None:
            errors = (errors * sample.gradient.view_as(errors)).sum(2, keepdim=True)
        costs += errors.square().sum((0, 2))
    return costs


def share_out(costs: Sequence[Tensor], keys: int, reaches: Sequence[float]) -> list[Tensor]:
    """Each layer's budgets, whose mean over the layers is at most ``keys``, at the least cost."""
    counts = torch.tensor([len(layer) for layer in costs], device="cpu")
    sizes = counts.repeat_interleave(counts).double()  # a head among few is a large part of a layer
    wishes = (torch.cat([layer.cpu() for layer in costs]).nan_to_num(posinf=0) * sizes).double()
    wishes = (wishes + 1e-30) ** (1 / (1 + _FALL))
    most = sizes.new_tensor(reaches).repeat_interleave(counts).clamp(max=_MOST_SHARE * keys)
    least = most.clamp(max=max(keys // _MOST_SHARE, 2 * sum(always_read(keys))))

    def budgets(logarithm: float) -> Tensor:
        return torch.mul(wishes, 2.0**logarithm).clamp(least, most).floor()

    low, high = -100.0, 100.0
    for _ in range(60):
        middle = (low + high) / 2
        fits = (budgets(middle) / sizes).sum() <= keys * len(costs) + 1e-9
        low, high = (middle, high) if fits else (low, middle)
    return list(budgets(low).long().split(counts.tolist()))

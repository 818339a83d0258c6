"""What ``gate_attention`` did, and the measuring of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from ...table import format_table
from ..gating.thin import relative_error
from ..gating.timing import best_seconds
from .cache import KeyValueCache
from .calibration import Sample, dense
from .gate import KeyGate

_QUERIES = 32  # of each text, on which the mass and the error are measured


@dataclass(frozen=True)
class LayerReport:
    """One gated attention layer."""

    name: str
    rank: int
    keys: float
    mass: float
    error: float
    speedup: float


@dataclass(frozen=True, kw_only=True)
class AttentionGateReport:
    """What ``gate_attention`` did, measured on text held out of the fit. Prints as a table.

    If no layer was gated, the figures are those of the dense network.

    Attributes:
        layers: For each gated layer its ``name`` and ``rank``, the mean number of ``keys`` that
            its queries read, their ``mass``, the relative ``error`` of its output, its ``speedup``.
        skipped: For each chosen layer that stayed as it was, the reason.
        mass: The share of the true attention that falls on the keys read, as a mean.
        kl: The KL divergence from the dense network's predictions, in nats a token. None if the
            network gives no logits.
        speedup: Dense time over gated time, for one token's attention in the gated layers.
        tokens: The length of the text at which that was timed. It rises with the length.
    """

    layers: tuple[LayerReport, ...]
    skipped: Mapping[str, str]
    mass: float = 1.0
    kl: float | None = 0.0
    speedup: float = 1.0
    tokens: int = 0

    def __repr__(self) -> str:
        header = "layer", "rank", "keys", "mass", "error", "speed-up"
        kl = "" if self.kl is None else f", at a KL divergence of {self.kl:.3g}"
        summary = (
            f"{format_table(header, map(astuple, self.layers))}\n"
            f"{self.mass:.1%} of the attention mass is kept{kl}. At {self.tokens:,} tokens, "
            f"attention runs at {self.speedup:.3g} times the dense speed."
        )
        reasons = (f"skipped {name}: {why}" for name, why in self.skipped.items())
        return "\n".join([summary if self.layers else "No layer was gated.", *reasons])


def quality(gate: KeyGate, samples: Sequence[Sample]) -> tuple[float, float]:
    """The mass that it keeps, and the relative error of the output."""
    masses, got, wanted = [], [], []
    for sample in samples:
        query, keys, values, allowed = sample.arguments()
        query, allowed = (x[:, :, :: -(-x.shape[2] // _QUERIES)] for x in (query, allowed))
        got.append(gate(query, keys, values, allowed, 1.0))
        wanted.append(dense(query, keys, values, allowed, 1.0))
        query = query.unflatten(1, (keys.shape[1], -1)).transpose(2, 3)
        _, index, read, _ = gate.choose(query, gate.encode(keys), allowed)
        scores = (query.flatten(2, 3) @ keys.mT).unflatten(2, query.shape[2:4])
        weights = scores.where(allowed[:, :, :, None], -torch.inf).softmax(-1).mean(3)
        masses.append((weights.gather(-1, index) * read).sum(-1).flatten())
    error = relative_error(torch.cat(got, 1), torch.cat(wanted, 1))
    return min(1.0, float(torch.cat(masses).mean())), error


def token_seconds(layers: Sequence[tuple[KeyGate, Sample, torch.dtype]]) -> Tensor:
    """Each layer's best dense time and gated time. All take turns, as they do while generating."""
    dense_calls, gated_calls, queries, grouped = [], [], [], []
    for gate, sample, dtype in layers:
        cache, query = KeyValueCache(), sample.query[None, :, -1:].to(dtype).contiguous()
        keys, values = cache._append(sample.keys[None].to(dtype), sample.values[None].to(dtype))
        queries.append(query)
        grouped.append(query.view(1, keys.shape[1], -1, keys.shape[3]))  # each key is read once
        dense_calls.append(partial(functional.scaled_dot_product_attention, key=keys, value=values))
        gated_calls.append(
            partial(gate.forward, keys=keys, values=values, allowed=None, scale=1.0, cache=cache)
        )
    return best_seconds(dense_calls + gated_calls, grouped + queries).view(2, -1)

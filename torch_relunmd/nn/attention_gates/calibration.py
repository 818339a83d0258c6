"""Run texts while stand-ins take the layers' attention: to sample it, or to try gates on it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...models.base import seeded_generator
from ..gating.thin import relative_error
from ..trace import tensors_in
from ..trace.calibration import not_finite, run_calibration, shape_noise
from .gate import KeyGate
from .routing import STAND_IN, allowed_keys, causal, reroute
from .texts import MOST_QUERIES, Text

_MOST_DEVIATION = 0.05  # of a layer's own attention from the plain kind; rounding stays far below


@dataclass
class Sample:
    """One text in one layer: its last queries, scaled, and its real keys. Without a batch axis."""

    query: Tensor
    keys: Tensor
    values: Tensor
    seen: Tensor  # for each query, its first key and the one after its last
    place: tuple[int, Tensor]  # its row in the batch, and its queries' positions
    gradient: Tensor | None = None  # (queries, heads, width), of a random change of the logits

    def allowed(self, queries: Any = slice(None)) -> Tensor:
        positions = torch.arange(self.keys.shape[1], device=self.seen.device)
        return (positions >= self.seen[queries, :1]) & (positions < self.seen[queries, 1:])

    def arguments(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        query, keys, values = (x[None].float() for x in (self.query, self.keys, self.values))
        return query, keys, values, self.allowed()[None, None]


class StandIn:
    """Attends densely and takes samples; or, once it is given a gate, sends every query there.

    Attributes:
        obstacle: Why the layer cannot be gated.
        window: The most keys that the layer sees, if it has a sliding window.
        row_bytes: Those of one key and its value.
        latest: The output of its latest call, and the samples from that call.
    """

    def __init__(self, name: str) -> None:
        self.name, self.dtype, self.row_bytes = name, torch.float32, 0
        self.obstacle: str | None = None
        self.window: int | None = None
        self.gate: KeyGate | None = None
        self.samples: list[Sample] = []
        self.latest: tuple[Tensor, list[Sample]] | None = None

    def __call__(
        self,
        query: Tensor,
        keys: Tensor,
        values: Tensor,
        mask: Any,
        scale: float | None,
        its_own: Callable[[], Any] | None = None,
    ) -> Tensor | None:
        """As ``through_gate``. ``its_own`` runs the layer's attention, which might differ."""
        scale = query.shape[3] ** -0.5 if scale is None else scale
        allowed = allowed_keys(causal(query, keys)[None, None], query, keys)
        given = allowed if mask is None else allowed_keys(mask, query, keys)
        if allowed is None or given is None:
            self.obstacle = "its mask is no tensor, differs by head or adds a bias to the scores"
        elif not self.obstacle and self.gate is not None:
            return self.gate.forward(query, keys, values, allowed & given, scale)
        elif not self.obstacle:
            return self._sampled(query, keys, values, allowed & given, scale, its_own)
        return None

    def _sampled(
        self,
        query: Tensor,
        keys: Tensor,
        values: Tensor,
        allowed: Tensor,
        scale: float,
        its_own: Any,
    ) -> Tensor | None:
        if not all(x.isfinite().all() for x in (query, keys, values)):
            raise not_finite(self.name)
        output = dense(query, keys, values, allowed, scale).contiguous()
        if its_own is not None and not self.samples:
            with torch.no_grad():
                if relative_error(output.float(), its_own()[0].float()) > _MOST_DEVIATION:
                    self.obstacle = "its output is not that of plain causal attention"
                    return None
        self.dtype, samples = values.dtype, []
        self.row_bytes = (keys.shape[3] + values.shape[3]) * values.element_size()
        with torch.no_grad():
            for row, mask in enumerate(allowed[:, 0]):
                is_real = mask[:, -len(mask) :].diagonal()  # padding may not see itself
                real = is_real.nonzero()[:, 0]
                late = real[-min(MOST_QUERIES, max(1, int(mask.any(0).sum()) // 2)) :]
                if len(late):
                    used = mask[late].any(0)
                    mask = mask[late][:, used]
                    first = (mask.cumsum(1) == 0).sum(1)
                    seen = torch.stack([first, first + mask.sum(1)], 1)
                    parts = query[row, :, late] * scale, keys[row, :, used], values[row, :, used]
                    q, k, v = (part.bfloat16() for part in parts)  # which halves the memory
                    samples.append(Sample(q, k, v, seen, (row, late)))
        output = output + output.new_zeros(()).requires_grad_()  # no leaf, so it may be written to
        self.latest = output, samples
        return output


def dense(query: Tensor, keys: Tensor, values: Tensor, allowed: Tensor, scale: float) -> Tensor:
    return functional.scaled_dot_product_attention(
        query, keys, values, allowed, scale=scale, enable_gqa=True
    ).transpose(1, 2)


def sample(
    net: nn.Module, stand_ins: Mapping[nn.Module, StandIn], texts: list[Text], tokens: float
) -> None:
    """Give the stand-ins samples with gradients, until one of them has so many tokens."""
    generator = seeded_generator(0)

    def run(net: nn.Module, text: Text) -> None:
        rest = text()
        with standing_in(stand_ins):
            # Within, since checkpointing would call the layers again.
            output, latest = rest(), _take_latest(stand_ins)
            with suppress(RuntimeError, IndexError):  # without gradients, all heads count alike
                result, are_logits = _result(output)
                change = _random_change(result.detach(), are_logits, generator)
                outputs = [attended for attended, _ in latest]
                gradients = torch.autograd.grad(result, outputs, change, materialize_grads=True)
                for gradient, (_, samples) in zip(gradients, latest, strict=True):
                    for taken in samples:
                        taken.gradient = gradient[taken.place].bfloat16()

    def wants_more(text: Text) -> bool:
        counts = (sum(x.keys.shape[1] for x in layer.samples) for layer in stand_ins.values())
        return text is texts[0] or 0 < max(counts) < tokens

    run_calibration(net, takewhile(wants_more, texts), run, (), [], lambda: True)


def divergence(
    net: nn.Module,
    stand_ins: Mapping[nn.Module, StandIn],
    gates: Mapping[nn.Module, KeyGate],
    texts: list[Text],
) -> float | None:
    """The mean KL divergence of the gated network from the dense one; None if it gives no logits.

    The stand-ins get the dense network's samples, in place of those that they had.
    """
    found: list[Tensor] = []
    trials = {module: StandIn(stand_ins[module].name) for module in gates}
    for module, gate in gates.items():
        trials[module].gate, stand_ins[module].samples = gate, []

    def run(_: nn.Module, text: Text) -> None:
        rest = text()
        with standing_in({module: stand_ins[module] for module in gates}):
            output, latest = rest(), _take_latest(stand_ins)
        with suppress(IndexError):
            wanted, are_logits = _result(output)
            attended, samples = latest[0]
            if are_logits and wanted.shape[:-1] == attended.shape[:2]:
                with standing_in(trials):
                    got = _result(rest())[0]
                for taken in samples:
                    p, q = (x[taken.place].float().log_softmax(1) for x in (wanted, got))
                    found.append((p.exp() * (p - q)).where(p > -torch.inf, 0).sum(1))

    run_calibration(net, texts, run, (), [])
    return max(0.0, float(torch.cat(found).mean())) if found else None


@contextmanager
def standing_in(stand_ins: Mapping[nn.Module, StandIn]) -> Iterator[None]:
    with ExitStack() as undo:
        for module, stand_in in stand_ins.items():
            undo.callback(reroute, module)
            vars(module)[STAND_IN] = stand_in
            undo.callback(vars(module).pop, STAND_IN)
            undo.callback(setattr, stand_in, "latest", None)
            reroute(module)
        yield


def _take_latest(stand_ins: Mapping[nn.Module, StandIn]) -> list[tuple[Tensor, list[Sample]]]:
    for stand_in in stand_ins.values():
        stand_in.samples += stand_in.latest[1] if stand_in.latest else []
    return [stand_in.latest for stand_in in stand_ins.values() if stand_in.latest]


def _result(output: Any) -> tuple[Tensor, bool]:
    """The network's main output, and whether it is logits, as a bare tensor is taken to be."""
    is_named = isinstance(output, Mapping)
    found = tensors_in(output.get("logits", output) if is_named else output)
    return [x for x in found if x.ndim > 1][0], not is_named or "logits" in output  # noqa: RUF015


def _random_change(result: Tensor, are_logits: bool, generator: torch.Generator) -> Tensor:
    """Its covariance is the Hessian of the KL divergence, or of the squared error."""
    signs = torch.randint(2, result.shape, generator=generator, dtype=torch.int8, device="cpu")
    change = signs.to(result.device).float().mul_(2).sub_(1)
    if are_logits:
        shape_noise(change, result)
    return change.to(result.dtype)

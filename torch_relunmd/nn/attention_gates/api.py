"""``gate_attention``: make a decoder faster on long contexts."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from ... import checks
from ...linalg import exact_arithmetic
from ..gating.api import check_calibration
from ..gating.state import guard_saving, snapshot
from ..selectors import Selection, check_network, chosen_and_excluded
from ..trace import Forward
from .calibration import StandIn, divergence, sample
from .fit import STEPS, fit_gate, head_costs, share_out
from .gate import LEAST_KEYS, KeyGate
from .report import AttentionGateReport, LayerReport, quality, token_seconds
from .routing import set_gate, transformers_home
from .texts import TOKENS, Texts, token_rows, whole_batches

_MOST_BYTES = 0.75  # of those that dense attention reads; beyond that, picking eats the gain
_SERVED = (
    "gate_attention serves causal self-attention in transformers' decoder-only models, and "
    "hand-written layers that call nn.gated_attention."
)


def gate_attention(
    net: nn.Module,
    keys: int = 128,
    rank: int | None = None,
    calibration: Iterable[Any] | None = None,
    layers: Selection | None = None,
    *,
    exclude: Selection = (),
    forward: Forward | None = None,
    context: int | None = None,
    max_error: float | None = None,
    effort: float = 1.0,
    force: bool = False,
) -> AttentionGateReport:
    """Let each new token read only a few cached keys, in place; a failure leaves ``net`` as it was.

    Thin maps of queries and keys, fitted through the softmax, give each key a code of ``rank``
    bytes. A query scores the codes and reads the best keys exactly. Calls with several tokens, such
    as the prompt's, stay dense. The weights stay as they are, and ``decompress`` takes the gates
    out again. A layer that has a gate already gets a new one.

    Args:
        net: A transformers decoder, a module that holds one, or a network whose layers call
            ``gated_attention``.
        keys: How many a query reads in all, as a mean over the gated layers. Each head gets a
            share by its effect on the output. A context of no more tokens is attended densely.
        rank: That of the maps. The default is 16, or a quarter of a head's width if that is more;
            for narrow heads it is less, so that codes add at most a sixteenth to the cache.
        calibration: Batches of text, such as a tokenizer gives. Some 20,000 tokens are used, in
            texts of up to 2,048; a few of those are held out for the report.
        layers: Names, patterns or classes, as in ``compress``. The default is all attention.
        exclude: The same, for layers to leave alone.
        forward: ``forward(net, batch)`` runs a batch, as in ``compress``.
        context: The most tokens that the gates should serve. The default is the model's limit. A
            transformers model is calibrated at positions spread over this range.
        max_error: Leave a layer alone if the relative error of its attention would be above this.
        effort: Scales the length of each fit, and above 1, the text that is used. At 0 the maps
            are the calibrated SVD.
        force: Gate a layer even if it would read nearly as much as dense attention does.

    Raises:
        ValueError: There is no calibration, or no chosen layer has attention that a gate can serve.
    """
    options = Options.checked(keys, rank, context, max_error, effort, force)
    check_calibration(calibration)
    chosen, skipped, texts, context = sampled_layers(
        net, calibration, layers, exclude, forward, options, max(1, options.effort) * TOKENS
    )
    if not texts.held_out:
        raise ValueError("Pass at least two calibration batches, since one is held out.")
    gates = _fit(chosen, options, context, skipped)
    while True:  # again if a layer is dropped, since the divergence is that of those that stay
        kl = divergence(net, chosen, gates, texts.held_out) if gates else 0.0
        count, report = len(gates), _judge(chosen, gates, options, skipped, kl)
        if len(gates) == count:
            break
    undo = snapshot(net)
    try:
        for module in chosen:
            set_gate(module, gates.get(module))
        guard_saving(net)
    except BaseException:
        undo()
        raise
    return report


@dataclass(frozen=True)
class Options:
    keys: int
    rank: int | None
    context: int | None
    max_error: float | None
    effort: float
    force: bool

    @classmethod
    def checked(
        cls, keys: Any, rank: Any, context: Any, max_error: Any, effort: Any, force: Any
    ) -> Options:
        return cls(
            checks.whole_number(keys, "keys", LEAST_KEYS),
            None if rank is None else checks.whole_number(rank, "rank", 1),
            None if context is None else checks.whole_number(context, "context", 8),
            None if max_error is None else checks.real_number(max_error, "max_error", 0),
            checks.real_number(effort, "effort", 0),
            bool(force),
        )


def sampled_layers(
    net: nn.Module,
    calibration: Any,
    layers: Selection | None,
    exclude: Selection,
    forward: Forward | None,
    options: Options,
    tokens: float,
) -> tuple[dict[nn.Module, StandIn], dict[str, str], Texts, int | None]:
    """The layers that can be gated; why the others cannot; the texts; and the longest context."""
    check_network(net)
    is_hugging_face = any(transformers_home(m) and m.is_causal for m in net.modules())
    eligible = transformers_home if is_hugging_face else lambda module: True
    named = chosen_and_excluded(net, layers, exclude, eligible)[0]
    stand_ins = {module: StandIn(name) for name, module in named.items()}
    if not stand_ins:
        raise ValueError("No layer is left to gate; choose more, or exclude fewer.")
    context = options.context
    if is_hugging_face:
        model = _model_around(net, [m for m in stand_ins if m.is_causal])
        limit = getattr(model.config.get_text_config(), "max_position_embeddings", None)
        context = min(filter(None, (context, limit)), default=None)
        texts = token_rows(net, model, calibration, forward, options.keys, context, tokens)
    else:
        texts = whole_batches(net, calibration, forward)
    sample(net, stand_ins, texts.fitted, tokens)
    chosen = {module: x for module, x in stand_ins.items() if x.samples and not x.obstacle}
    skipped = {x.name: x.obstacle for x in stand_ins.values() if x.obstacle}
    if not chosen:
        reasons = (f"{name} cannot be gated: {why}." for name, why in skipped.items())
        raise ValueError(f"{next(reasons, 'No chosen layer can be gated.')} {_SERVED}")
    return chosen, skipped, texts, context


def _model_around(net: nn.Module, layers: list[nn.Module]) -> Any:
    models: Any = (m for m in net.modules() if hasattr(type(m), "set_attn_implementation"))
    model = next((m for m in models if {*layers} <= {*m.modules()}), None)
    if model is None:
        raise ValueError("These layers are not those of one transformers model; choose by layers=.")
    if model.config.is_encoder_decoder:
        raise ValueError(f"A {type(model).__name__} has an encoder. {_SERVED}")
    return model


def _fit(
    chosen: Mapping[nn.Module, StandIn],
    options: Options,
    context: int | None,
    skipped: dict[str, str],
) -> dict[nn.Module, KeyGate]:
    """The gates of the layers that would gain. The others are added to ``skipped``."""
    gates, costs, steps = {}, [], round(STEPS * options.effort)

    def reach(layer: StandIn) -> float:
        return min(context or math.inf, layer.window or math.inf)

    def gains(layer: StandIn, keys: float, rank: int) -> bool:
        if options.force or keys / reach(layer) + rank / layer.row_bytes <= _MOST_BYTES:
            return True
        skipped[layer.name] = (
            f"it would read {keys:.0f} of at most {reach(layer)} keys, and all their codes, which "
            "saves next to nothing"
        )
        return False

    for module, layer in chosen.items():
        samples, layer.samples = layer.samples, []
        width, longest = samples[0].keys.shape[2], max(x.keys.shape[1] for x in samples)
        rank = min(options.rank or min(max(16, width // 4), layer.row_bytes // 16) or 1, width)
        if gains(layer, options.keys, rank):
            with exact_arithmetic(samples[0].keys.device):
                gates[module] = fit_gate(samples, rank, options.keys, context or longest, steps)
                costs.append(head_costs(gates[module], samples))
    shares = share_out(costs, options.keys, [reach(chosen[m]) for m in gates]) if gates else []
    for (module, gate), budgets in zip(list(gates.items()), shares, strict=True):
        gate.load_state_dict({"budgets": budgets}, strict=False)
        if not gains(chosen[module], float(budgets.float().mean()), gate.shape[3]):
            del gates[module]
    return gates


def _judge(
    chosen: Mapping[nn.Module, StandIn],
    gates: dict[nn.Module, KeyGate],
    options: Options,
    skipped: dict[str, str],
    kl: float | None,
) -> AttentionGateReport:
    """Measure on the held-out samples, and drop the gates whose error is too large."""
    if not gates:
        return AttentionGateReport(layers=(), skipped=skipped)
    longest = {m: max(chosen[m].samples, key=lambda x: x.keys.shape[1]) for m in gates}
    rows = []
    with exact_arithmetic(next(iter(gates.values())).key_map.device):
        times = token_seconds([(gate, longest[m], chosen[m].dtype) for m, gate in gates.items()])
        for (module, gate), speedup in zip(list(gates.items()), times[0] / times[1], strict=True):
            name, (mass, error) = chosen[module].name, quality(gate, chosen[module].samples)
            if options.max_error is not None and error > options.max_error:
                skipped[name] = (
                    f"its error would be {error:.3g}, above max_error={options.max_error:g}"
                )
                del gates[module]
            rank, keys = gate.shape[3], float(gate.budgets.float().mean())
            rows.append(LayerReport(name, rank, keys, mass, error, float(speedup)))
    return AttentionGateReport(
        layers=tuple(rows),
        skipped=skipped,
        mass=sum(row.mass for row in rows) / len(rows),
        kl=kl,
        speedup=float(times[0].sum() / times[1].sum()),
        tokens=max(x.keys.shape[1] for x in longest.values()),
    )

"""Turn calibration into texts that can be run again: some to fit on, and some to judge by."""

from __future__ import annotations

import copy
import inspect
import random
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import cycle, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...models.base import seeded_generator
from ..trace import Call, Forward, Listener, real_tokens, run_calibration
from ..trace.batches import call_on_batch, numbered_batches

TOKENS = 16384  # that the fit wants
MOST_QUERIES = 256  # that are sampled from one text
_LEAST_TOKENS, _MOST_TOKENS = 8, 2048  # of one text
_LEAST_RUNS, _MOST_RUNS, _MOST_BATCHES = 8, 64, 256
_JUDGED_TOKENS = 4096
_JUMPS = 8

# Calling a text runs its prompt, if it has one. That gives a function which runs the rest.
Text = Callable[[], Callable[[], Any]]


class Texts(NamedTuple):
    fitted: list[Text]
    held_out: list[Text]


def whole_batches(net: nn.Module, calibration: Any, forward: Forward | None) -> Texts:
    """For a hand-written network, of whose inputs nothing is known."""
    batches = [batch for _, batch in islice(numbered_batches(calibration), _MOST_BATCHES)]
    if len(batches) == 1 and isinstance(batches[0], Tensor) and batches[0].ndim > 1:
        batches = list(batches[0].split(1))
    texts: list[Text] = [partial(partial, forward or call_on_batch, net, b) for b in batches]
    return Texts(texts[1:], texts[:1]) if len(texts) > 1 else Texts(texts, [])


def token_rows(
    net: nn.Module,
    model: nn.Module,
    calibration: Any,
    forward: Forward | None,
    keys: int,
    context: int | None,
    tokens: float,
) -> Texts:
    """For a transformers ``model`` in ``net``: the rows that it is given, each run on its own."""
    longest = min(max(_MOST_TOKENS, 4 * keys), context or _MOST_TOKENS)
    rows = _Reader(model).read(net, calibration, forward)
    rows = [piece for row in rows for piece in row.split(longest) if len(piece) >= _LEAST_TOKENS]
    if not rows:
        raise ValueError(f"calibration gave the model no text of {_LEAST_TOKENS} tokens or more.")
    random.Random(0).shuffle(rows)
    rows.sort(key=len, reverse=True)
    length = len(rows[0])
    held_out = rows[: max(1, min(len(rows) // 5, _JUDGED_TOKENS // length, _MOST_RUNS // 4))]
    # Of a lone text, the fit sees only the prompt.
    rows = rows[len(held_out) :] or [rows[0][: -_rest(rows[0])]]
    wanted = min(max(2, round(tokens / len(rows[0]))), _MOST_RUNS)
    runs = min(wanted, max(len(rows), _LEAST_RUNS))
    generator = seeded_generator(0)
    fitted: list[Text] = []
    for run, row in enumerate(islice(cycle(rows), runs)):
        room = ((context or len(row)) - len(row)) * min(1, 2 * run / (runs - 1))
        fitted.append(partial(_prompted, model, row, _spread(len(row), room, generator)))
    return Texts(fitted, [partial(_prompted, model, row, None) for row in held_out])


def _rest(row: Tensor) -> int:
    return min(len(row) // 4, MOST_QUERIES)


def _spread(length: int, room: float, generator: torch.Generator) -> Tensor:
    """Positions with a few jumps. They show the fit the keys and distances of a longer context."""
    draws = torch.rand(_JUMPS, generator=generator, device="cpu").sort().values
    offsets = (draws * 1.1).clamp(max=1).mul(room).long()
    positions = torch.arange(length, device="cpu")
    return positions + offsets[positions * _JUMPS // length] * (positions > 0)


def _prompted(model: Any, row: Tensor, positions: Tensor | None) -> Callable[[], Any]:
    """Gradients and logits are needed only for the last tokens, which saves most of the memory."""
    names = inspect.signature(model.forward).parameters
    inputs = {"input_ids" if row.ndim == 1 else "inputs_embeds": row}
    if positions is not None and "position_ids" in names:
        inputs["position_ids"] = positions.to(row.device)
    prompt, rest = (
        {name: tensor[None, part].clone() for name, tensor in inputs.items()}
        for part in (slice(-_rest(row)), slice(-_rest(row), None))
    )
    lean = {"logits_to_keep": 1} if "logits_to_keep" in names else {}
    with torch.no_grad():
        output = model(**prompt, **lean, use_cache=True, return_dict=True)
    name = "cache" if "cache" in output else "past_key_values"
    cache = output[name]
    return lambda: model(**rest, **{name: copy.deepcopy(cache)}, use_cache=True, return_dict=True)


class _Stop(Exception):
    """The model's inputs are known, so it need not run."""


class _Reader(Listener):
    def __init__(self, model: Any) -> None:
        self._model = model
        self._rows: list[Tensor] = []

    def read(self, net: nn.Module, calibration: Any, forward: Forward | None) -> list[Tensor]:
        """The real tokens of each row, or their embeddings."""

        def begin(net: nn.Module, batch: Any) -> None:
            with suppress(_Stop):
                (forward or call_on_batch)(net, batch)

        batches = (batch for _, batch in islice(numbered_batches(calibration), _MOST_BATCHES))
        run_calibration(net, batches, begin, (), [self])
        return self._rows

    def entered(self, call: Call) -> None:
        model: Any = call.module
        if model is not self._model:
            return
        names = inspect.signature(model.forward).parameters
        given = {**dict(zip(names, call.args, strict=False)), **call.kwargs}
        tokens: Any = given.get("inputs_embeds")
        if tokens is None:
            tokens, words = given.get("input_ids"), model.config.get_text_config().vocab_size
            is_ids = isinstance(tokens, Tensor) and not tokens.is_floating_point()
            if not (is_ids and tokens.ndim in (1, 2) and ((tokens >= 0) & (tokens < words)).all()):
                raise ValueError(
                    f"calibration must give the model token ids below {words}, as (batch, tokens); "
                    "pass what its tokenizer returns with return_tensors='pt'."
                )
            tokens = torch.atleast_2d(tokens)
        real = real_tokens(call, tokens if tokens.ndim == 3 else tokens[..., None])
        masks = [slice(None)] * len(tokens) if real is None else real.view(tokens.shape[:2])
        self._rows += [row[mask] for row, mask in zip(tokens.detach(), masks, strict=True)]
        raise _Stop

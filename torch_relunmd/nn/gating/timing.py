"""Time a block on single tokens, with and without its gate."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ..trace import evaluating

_TOKENS, _ROUNDS, _REPEATS = 8, 3, 4


def speed_up(
    net: nn.Module,
    first: nn.Linear,
    second: nn.Linear,
    rows: Tensor,
    switch: Callable[[bool], None],
) -> float:
    """Dense time over gated time; ``switch`` turns the gate on and off.

    The two take turns, and each token counts with its best time, so that a busy moment is ignored.
    """
    call = _caller(net, first, second)
    tokens = rows[:_TOKENS, None, None].to(first.weight)
    times = []
    with torch.no_grad(), evaluating(net):
        for gated in _ROUNDS * (False, True):
            switch(gated)
            times.append(best_seconds([call] * len(tokens), [*tokens], _REPEATS))
    dense, with_gate = torch.stack(times).view(_ROUNDS, 2, -1).amin(0).sum(1).tolist()
    return float(dense / with_gate)


def best_seconds(
    calls: Sequence[Callable[[Tensor], object]], tokens: Sequence[Tensor], repeats: int = 12
) -> Tensor:
    """Each call's best time on its token. They take turns."""
    pairs = list(zip(calls, tokens, strict=True))
    rounds = [[_seconds(*pair) for pair in pairs] for _ in range(repeats)]
    return torch.tensor(rounds, dtype=torch.float64, device="cpu").amin(0)


def _caller(net: nn.Module, first: nn.Linear, second: nn.Linear) -> Callable[[Tensor], object]:
    for module in net.modules():
        # A gate costs this layer its fused path, so all of it is timed.
        if type(module) is nn.TransformerEncoderLayer and module.linear1 is first:
            return module
    return lambda token: second(first(token).relu().to(second.weight))


def _seconds(call: Callable[[Tensor], object], token: Tensor) -> float:
    started = time.perf_counter()
    call(token)
    if not token.is_cpu:
        token.new_zeros(()).item()  # which waits for the device
    return time.perf_counter() - started

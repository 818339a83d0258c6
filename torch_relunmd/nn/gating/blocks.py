"""Find a network's Linear → ReLU → Linear blocks, and sample their inputs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

from ...optim.activations import RowSample
from ..batches import Forward, evaluating, outputs
from ..layers.base import NMDLayer
from ..layers.kinds import NMDLinear
from ..padding import Padding
from ..selectors import Selection, matching, read_selection, stand_in
from .flow import Feed, ReLUFlow
from .state import remove_gates


class Block(NamedTuple):
    first: nn.Linear
    second: nn.Linear
    inputs: RowSample


def find_blocks(
    net: nn.Module,
    calibration: Any,
    layers: Selection | None,
    exclude: Selection,
    forward: Forward | None,
) -> tuple[dict[str, Block], dict[str, str]]:
    """The blocks, by their first layer's name; and why other layers before a ReLU stay."""
    if not isinstance(net, nn.Module):
        raise TypeError(f"net must be an nn.Module, not a {type(net).__name__}.")
    selectors = ("*",) if layers is None else read_selection(layers, "layers")
    if not any(map(_is_linear, net.modules())):
        raise ValueError("This network has no linear layer, so there is nothing to gate.")
    excluded = matching(net, read_selection(exclude, "exclude"), _is_linear, inside=True)
    chosen = matching(net, selectors, _is_linear, inside=True)
    chosen = {name: layer for name, layer in chosen.items() if name not in excluded}
    restore_gates = remove_gates(net)
    try:
        flow, samples = _calibrate(net, chosen, calibration, forward)
        if not flow.rectified:
            raise ValueError(
                f"No {'chosen ' if layers is not None or excluded else ''}linear layer fed a ReLU "
                "in the calibration run, so there is nothing to gate. Units behind GELU or SiLU "
                "are never exactly zero; nn.compress serves such networks."
            )
        blocks, skipped, feeds = {}, {}, flow.feeds()
        owners = Counter(id(p) for own in net.modules() for p in own.parameters(recurse=False))
        for name in filter(flow.rectified.__contains__, chosen):
            first: Any = chosen[name]
            reason = _obstacle(first) or flow.obstacles.get(name)
            if reason := reason or _reader_obstacle(first, feeds[name], owners, excluded):
                skipped[name] = reason
            elif (second := feeds[name].reader) is not None:
                blocks[name] = Block(first, second, samples[name])
    finally:
        restore_gates()
    return blocks, skipped


def _calibrate(
    net: nn.Module, layers: Mapping[str, nn.Module], calibration: Any, forward: Forward | None
) -> tuple[ReLUFlow, dict[str, RowSample]]:
    flow, padding = ReLUFlow(layers), Padding()
    samples = {name: RowSample() for name in layers}

    def sample(name: str, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if name in samples:
            with flow.paused():
                samples[name].add(padding.rows(args[0] if args else next(iter(kwargs.values()))))

    with ExitStack() as stack:
        for name, layer in layers.items():
            hook = partial(sample, name)
            stack.enter_context(layer.register_forward_pre_hook(hook, with_kwargs=True))
        with torch.no_grad(), evaluating(net), padding.watching(net), flow.watching(net):
            for output in outputs(net, calibration, forward):
                flow.returned(output)
                del output  # before the next batch needs the memory
                for name in flow.obstacles:
                    samples.pop(name, None)
    return flow, samples


def _is_linear(layer: nn.Module) -> bool:
    return stand_in(layer) is NMDLinear


def _obstacle(layer: nn.Module) -> str | None:
    if isinstance(layer, NMDLayer):
        return "it is compressed; decompress first"
    if layer._forward_hooks or layer._forward_pre_hooks:
        return "it has forward hooks, from pruning or of your own; remove them first"
    plain = type(layer) is nn.Linear and type(layer.weight) is nn.Parameter
    return None if plain and "forward" not in vars(layer) else "it is no plain nn.Linear"


def _reader_obstacle(
    first: nn.Module, feed: Feed, owners: Counter[int], excluded: Mapping[str, nn.Module]
) -> str | None:
    if feed.scale is not None:
        return "a BatchNorm follows it; merge the two by torch.nn.utils.fuse_linear_bn_eval"
    if feed.reader is None or feed.reader is first:
        return "its ReLU is not read by one nn.Linear alone, or that layer is pruned or compressed"
    if feed.reader in excluded.values():
        return "the layer after its ReLU is excluded"
    if owners[id(feed.reader.weight)] > 1:
        return "the layer after its ReLU has a tied weight"
    reason = _obstacle(feed.reader)
    return reason and reason.replace("it", "the layer after its ReLU", 1)

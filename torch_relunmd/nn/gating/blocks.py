"""Find a network's Linear → ReLU → Linear blocks, and sample their inputs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import nn

from ...optim.activations import RowSample
from ..layers.base import NMDLayer
from ..layers.kinds import NMDLinear
from ..selectors import Selection, check_network, chosen_and_excluded, owner_counts, stand_in
from ..trace import Forward, LayerInputs, run_calibration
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
    check_network(net)
    if not any(map(_is_linear, net.modules())):
        raise ValueError("This network has no linear layer, so there is nothing to gate.")
    chosen, excluded = chosen_and_excluded(net, layers, exclude, _is_linear)
    if hooked := next((name for name, layer in chosen.items() if "_hf_hook" in vars(layer)), None):
        raise ValueError(
            f"accelerate has hooked {hooked}, for a device_map or to offload it. Call "
            "accelerate.hooks.remove_hook_from_submodules(net), gate it, and dispatch it again."
        )
    flow, restore_gates = ReLUFlow(net, chosen), remove_gates(net)
    try:
        listeners = LayerInputs(flow.samples, flow.sample), flow
        run_calibration(net, calibration, forward, chosen.values(), listeners)
        if not flow.rectified:
            raise ValueError(
                f"No {'chosen ' if layers is not None or excluded else ''}linear layer fed a ReLU "
                "in the calibration run, so there is nothing to gate. Units behind GELU or SiLU "
                "are never exactly zero; nn.compress serves such networks."
            )
        blocks, skipped, feeds, owners = {}, {}, flow.feeds(), owner_counts(net)
        for name in filter(flow.rectified.__contains__, chosen):
            first: Any = chosen[name]
            reason = _obstacle(first) or flow.obstacles.get(name)
            if reason := reason or _reader_obstacle(first, feeds[name], owners, excluded):
                skipped[name] = reason
            elif (second := feeds[name].reader) is not None:
                blocks[name] = Block(first, second, flow.samples[name])
    finally:
        restore_gates()
    return blocks, skipped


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

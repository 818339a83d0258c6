"""Learn what inputs the layers see."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..linalg import without_autocast
from .layers.kinds import NMDConv2d, NMDLinear, padded_input
from .selectors import stand_in

Forward: TypeAlias = Callable[[Any, Any], object]


@dataclass
class Inputs:
    """A forward hook that adds up the Gram matrix of a layer's inputs."""

    gram: Tensor | None = None
    samples: int = 0

    def __call__(self, layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        x = args[0] if args else next(iter(kwargs.values()))
        if x.is_nested:
            x = torch.cat(x.unbind())
        if stand_in(layer) is NMDConv2d:
            patches = padded_input(layer, x)
            x = functional.unfold(patches, layer.kernel_size, layer.dilation, 0, layer.stride).mT
        with without_autocast(x.device):
            x = x.reshape(-1, x.shape[-1]).to(torch.promote_types(x.dtype, torch.float32))
            self.gram = x.T @ x if self.gram is None else self.gram.addmm_(x.T, x)
        self.samples += len(x)


def call_on_batch(net: nn.Module, batch: Any) -> object:
    """A mapping gives keyword arguments; of a pair such as (inputs, labels), the first is used."""
    if isinstance(batch, Mapping):
        return net(**batch)
    return net(batch[0] if isinstance(batch, tuple | list) else batch)


def gather_inputs(
    net: nn.Module, layers: Mapping[str, nn.Module], batches: Iterable[Any], forward: Forward
) -> dict[str, Inputs]:
    """Run ``net`` in eval mode. Layers that see no input, or take it in groups, are left out."""
    found = {
        name: Inputs()
        for name, layer in layers.items()
        if stand_in(layer) in (NMDLinear, NMDConv2d) and getattr(layer, "groups", 1) == 1
    }
    count = 0
    with ExitStack() as undo, torch.no_grad():
        for module in net.modules():
            undo.callback(setattr, module, "training", module.training)
        for name, hook in found.items():
            undo.enter_context(layers[name].register_forward_pre_hook(hook, with_kwargs=True))
        net.eval()
        for batch in [batches] if isinstance(batches, Tensor | Mapping) else batches:
            forward(net, batch)
            count += 1
    if not count:
        raise ValueError("calibration gave no batches; pass a list of them, or None.")
    for name, inputs in found.items():
        if inputs.gram is not None and not inputs.gram.isfinite().all():
            raise ValueError(f"The inputs of {name} hold NaN or infinity; check the calibration.")
    return {name: own for name, own in found.items() if own.gram is not None and own.gram.any()}

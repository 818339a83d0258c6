"""``compress`` and ``decompress``: replace a network's layers, and put dense ones back."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...models import PackedMatrix
from ..gating.state import remove_gates
from ..layers.base import NMDLayer
from ..selectors import Selection, check_network, choose_layers, replace_layers, stand_in
from ..trace import Forward
from .planning import Options, plan
from .report import Report, Sizes, for_network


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
    train_values: bool = False,
    progress: bool | None = None,
) -> Report:
    """Replace linear, embedding and convolution layers by NMD layers, in place; all or none.

    Each weight gets the form and the bits that serve it best, as in ``pack``. An optimizer made
    before this call does not know the new parameters.

    Args:
        net: The network.
        budget: Bytes of ``state_dict`` after, over those when dense, for the replaced layers. For
            float32 weights, 4.25 / 32 asks for 4.25 bits a weight.
        layers: Names, patterns such as "*.mlp.*", or classes; each takes all layers within the
            modules that it names. The default is all.
        exclude: The same, for layers to leave alone.
        calibration: Batches of input. With them it is the network's outputs that change least,
            rather than the weights. They are run forwards and backwards, and each layer then
            needs memory for the square of its number of inputs. A layer that feeds only a ReLU
            becomes two thin products where that gives the better activations.
        forward: ``forward(net, batch)`` runs a batch and returns the output. The default passes a
            mapping as keywords, the leading items of a tuple or list, or else the batch itself.
        half: Let numbers have 16 bits or fewer. Otherwise none is rounded: factors and sparse
            values keep the layer's dtype, and all of them train.
        effort: As in ``pack``.
        train_values: Keep an unrounded copy of each rounded number, so that fine-tuning moves
            them all. That needs the memory of the dense weight, but adds nothing to a saved file.
            Otherwise only the scales of the rounded numbers train.
        progress: Show a bar on standard error. The default is to do so on a terminal.

    Returns:
        The bytes, forms and errors; it prints as a table.
    """
    options = Options.checked(budget, half, effort)
    chosen, before = choose_layers(net, layers, exclude), Sizes.of(net)
    matrices, biases, report = plan(net, chosen, options, calibration, forward, progress)
    for matrix in matrices.values() if train_values else ():
        matrix._unround()
    replace_layers(net, holding(net, matrices, biases))
    return for_network(report, net, before)


def decompress(net: nn.Module) -> None:
    """Give each compressed layer its own dense class back, and remove all gates; in place.

    The outputs stay as they are: what compression lost does not come back.

    Args:
        net: The network.
    """
    check_network(net)
    if isinstance(net, NMDLayer):
        raise ValueError("A lone layer cannot be replaced in place; call its to_dense().")
    packed = {name: layer for name, layer in net.named_modules() if isinstance(layer, NMDLayer)}
    replace_layers(net, {name: dense_successor(layer) for name, layer in packed.items()})
    remove_gates(net)


def dense_successor(layer: NMDLayer) -> nn.Module:
    """Its dense layer, with the same bias and the same hooks."""
    dense = layer.to_dense()
    if layer.bias is not None:
        dense.bias = layer.bias
    vars(dense).update({name: hooks for name, hooks in vars(layer).items() if "_hook" in name})
    return dense


def holding(
    net: nn.Module, matrices: Mapping[str, PackedMatrix], biases: Mapping[str, Tensor] | None = None
) -> dict[str, NMDLayer]:
    """For each named layer, one like it that holds that matrix, and perhaps another bias."""
    new = {}
    for name, matrix in matrices.items():
        layer = net.get_submodule(name)
        kind = stand_in(layer)
        assert kind is not None
        new[name] = kind._replacing(layer, matrix)
        if biases and name in biases and (old := new[name].bias) is not None:
            with torch.inference_mode(False):
                new[name].bias = nn.Parameter(biases[name].to(old, copy=True), old.requires_grad)
    return new

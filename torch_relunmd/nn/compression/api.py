"""``compress`` and ``decompress``: replace a network's layers, and put dense ones back."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from torch import nn

from ..gating.state import remove_gates
from ..layers.base import NMDLayer
from ..layers.experts import unstacked
from ..replacing import (
    dense_successors,
    holding,
    packed_layers_in,
    refuse_offloaded,
    replace_layers,
)
from ..selectors import Selection, check_network, choose_layers
from ..trace import Forward
from .planning import Options, plan
from .report import Report, Sizes, for_network


def compress(
    net: nn.Module,
    budget: float | None = None,
    *,
    bits: float | None = None,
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

    Each weight gets the form and the bits that serve it best, as in ``pack``. Tied weights are
    packed once, and stay shared. Each matrix of a 3-D parameter, as a mixture's experts are, counts
    as a linear layer. An optimizer made before this call does not know the new parameters.

    Args:
        net: The network.
        budget: Bytes of ``state_dict`` after, over those when dense, for the replaced layers.
        bits: In place of ``budget``: the mean bits for each number of those layers, whatever its
            dtype. Scales, indices and biases are paid for out of them.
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
            them all. That needs the memory of the dense weight. The copies are in ``state_dict``,
            so that training resumes exactly; ``save_compressed`` rounds them. Otherwise only the
            scales of the rounded numbers train. It also applies to chosen layers that are packed
            already.
        progress: Show a bar on standard error. The default is to do so on a terminal.

    Returns:
        The bytes, forms and errors; it prints as a table.
    """
    options = Options.checked(budget, bits, half, effort)
    check_network(net)
    refuse_offloaded(net, "compress")
    before = Sizes.of(net)
    with unstacked(net):
        chosen = choose_layers(net, layers, exclude)
        matrices, biases, report = plan(net, chosen, options, calibration, forward, progress)
        replace_layers(net, holding(net, matrices, biases))
        for layer in map(net.get_submodule, chosen):
            if isinstance(layer, NMDLayer):
                layer.matrix._unround() if train_values else layer.matrix._round()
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
    refuse_offloaded(net, "decompress")
    with unstacked(net):
        replace_layers(net, dense_successors(packed_layers_in(net)))
    remove_gates(net)

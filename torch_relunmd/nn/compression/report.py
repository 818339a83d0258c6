"""What ``compress`` did."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import nn

from ...models import PackedMatrix
from ...table import format_table
from ..layers.base import NMDLayer
from ..layers.experts import dense_name, unstacked
from ..selectors import stand_in
from ..stored import file_bytes, held_bytes

_NAMED_IN_A_LINE = 3


@dataclass(frozen=True, kw_only=True)
class LayerReport:
    """One compressed layer. Bytes are those of its ``state_dict``, bias included.

    Errors are relative: in the outputs if it was ``calibrated``, else in the weight. Truncated SVD,
    top-k sparse storage and plain rounding by groups get the same bytes, and the first two the
    same weighting by the inputs. ``rounding_error`` is NaN where not even one bit a weight fits.
    """

    name: str
    bytes_before: int
    bytes_after: int
    form: str
    calibrated: bool
    error: float
    svd_error: float
    top_k_error: float
    rounding_error: float = math.nan
    through_relu: bool = False  # if so, all its errors are those of the activations
    tied: tuple[str, ...] = ()  # the other layers that share its weight


class Sizes(NamedTuple):
    """A whole network's bytes."""

    file: int  # as ``save_compressed`` writes it
    memory: int  # of its parameters and buffers

    @classmethod
    def of(cls, net: nn.Module) -> Sizes:
        held = (*net.parameters(), *net.buffers())
        return cls(file_bytes(net), sum(map(held_bytes, held)))


@dataclass(frozen=True, kw_only=True)
class Report:
    """What ``compress`` did. It prints as a table.

    Attributes:
        layers: One row for each compressed layer: its ``name``, ``bytes_before``, ``bytes_after``,
            ``form`` and relative ``error``, which is in its outputs if it was ``calibrated``, and
            in its activations if it was fitted ``through_relu``. In
            the same bytes, the plain methods have ``rounding_error``, ``svd_error`` and
            ``top_k_error``. Layers that share its weight have no row, and are listed in ``tied``.
        skipped: For each chosen layer that stayed as it was, the reason.
        left_dense: For each weight of the network that is still dense, its bytes and the reason.
        network_before: The whole network's bytes, as ``.file`` and ``.memory``.
        network_after: The same, as it is now.
    """

    layers: tuple[LayerReport, ...]
    skipped: Mapping[str, str]
    left_dense: Mapping[str, tuple[int, str]] = field(default_factory=dict)
    network_before: Sizes | None = None
    network_after: Sizes | None = None

    @property
    def bytes_before(self) -> int:
        """Of the compressed layers, when dense."""
        return sum(layer.bytes_before for layer in self.layers)

    @property
    def bytes_after(self) -> int:
        """Of the same layers, as they are now."""
        return sum(layer.bytes_after for layer in self.layers)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"left_dense": {}} | state)  # format 1 had none

    def __repr__(self) -> str:
        rows: list[tuple[object, ...]] = [
            (
                *(" = ".join([row.name, *row.tied]), row.bytes_before, row.bytes_after, row.form),
                "activations" if row.through_relu else "outputs" if row.calibrated else "weight",
                row.error,
                "no room" if math.isnan(row.rounding_error) else row.rounding_error,
                *(row.svd_error, row.top_k_error),
            )
            for row in self.layers
        ]
        rows.append(("total", self.bytes_before, self.bytes_after))
        if (before := self.network_before) and (after := self.network_after):
            rows.append(("whole network, in a file", before.file, after.file))
            rows.append(("whole network, in memory", before.memory, after.memory))
        header = "layer", "bytes before", "bytes after", "form", "error in", "ours"
        lines = [format_table((*header, "rounding", "SVD", "top-k"), rows)]
        lines += [f"skipped {name}: {why}" for name, why in self.skipped.items()]
        by_reason = defaultdict(list)
        for name, (_, why) in self.left_dense.items():
            by_reason[why].append(name)
        for why, names in by_reason.items():
            more = len(names) - _NAMED_IN_A_LINE
            named = ", ".join(names[:_NAMED_IN_A_LINE]) + (f" and {more} more" if more > 0 else "")
            nbytes = sum(self.left_dense[name][0] for name in names)
            lines.append(f"left dense, {nbytes:,} bytes: {named}: {why}")
        return "\n".join(lines)


def for_network(report: Report, net: nn.Module, before: Sizes) -> Report:
    """With what it says of the whole network, once the layers are in place."""
    dense, reasons = {}, dict[str, str]()
    with unstacked(net):
        for name in (name for name, layer in net.named_modules() if stand_in(layer)):
            key = f"{name}.weight" if dense_name(name) == name else dense_name(name)
            reasons[key] = report.skipped.get(name, reasons.get(key, "it was not chosen"))
    for name, parameter in net.named_parameters():
        owner_name = name.rpartition(".")[0]
        owner = net.get_submodule(owner_name)
        if isinstance(owner, PackedMatrix | NMDLayer) or nn.parameter.is_lazy(parameter):
            continue
        if parameter.ndim < 2:
            why = "it is a vector, such as a norm's or a bias"
        elif stand_in(owner) or name in reasons:
            why = reasons.get(name) or reasons[f"{owner_name}.weight"]
        else:
            why = f"a {type(owner).__name__}'s own weights have no packed form"
        dense[name] = held_bytes(parameter), why
    return replace(report, left_dense=dense, network_before=before, network_after=Sizes.of(net))

"""What ``compress`` did."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ...table import format_table


@dataclass(frozen=True, kw_only=True)
class LayerReport:
    """One compressed layer. Bytes are those of its ``state_dict``, bias included.

    Errors are relative: in the outputs if it was ``calibrated``, else in the weight. Truncated SVD
    and top-k sparse storage get the same bytes, and the same weighting by the inputs.
    """

    name: str
    bytes_before: int
    bytes_after: int
    form: str
    calibrated: bool
    error: float
    svd_error: float
    top_k_error: float


@dataclass(frozen=True, kw_only=True)
class Report:
    """Prints as a table.

    Attributes:
        layers: One ``LayerReport`` for each compressed layer.
        skipped: For each chosen layer that stayed as it was, the reason.
    """

    layers: tuple[LayerReport, ...]
    skipped: Mapping[str, str]

    @property
    def bytes_before(self) -> int:
        """Of the compressed layers, when dense."""
        return sum(layer.bytes_before for layer in self.layers)

    @property
    def bytes_after(self) -> int:
        """Of the same layers, as they are now."""
        return sum(layer.bytes_after for layer in self.layers)

    def __repr__(self) -> str:
        rows: list[tuple[object, ...]] = [
            (
                *(row.name, row.bytes_before, row.bytes_after, row.form),
                *("outputs" if row.calibrated else "weight", row.error),
                *(row.svd_error, row.top_k_error),
            )
            for row in self.layers
        ]
        header = "layer", "bytes before", "bytes after", "form", "error in", "ours", "SVD", "top-k"
        table = format_table(header, [*rows, ("total", self.bytes_before, self.bytes_after)])
        return "\n".join([table, *(f"skipped {n}: {why}" for n, why in self.skipped.items())])

"""What ``gate`` did."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass

from ...table import format_table


@dataclass(frozen=True, kw_only=True)
class BlockReport:
    """One gated block, named by its first layer."""

    name: str
    rank: int
    firing: float
    computed: float
    recall: float
    error: float
    speedup: float


@dataclass(frozen=True, kw_only=True)
class GateReport:
    """What ``gate`` did. Prints as a table.

    Attributes:
        blocks: For each gated block its ``name``, its ``rank``, the shares of units ``firing``
            and ``computed``, the gate's ``recall``, the output's relative ``error``, and the
            ``speedup`` on one token. All are measured on calibration tokens held out of the fit.
        skipped: For each chosen layer before a ReLU that stayed as it was, the reason.
    """

    blocks: tuple[BlockReport, ...]
    skipped: Mapping[str, str]

    def __repr__(self) -> str:
        header = "block", "rank", "firing", "computed", "recall", "error", "speed-up"
        table = format_table(header, map(astuple, self.blocks))
        reasons = (f"skipped {name}: {why}" for name, why in self.skipped.items())
        return "\n".join([table if self.blocks else "No block was gated.", *reasons])

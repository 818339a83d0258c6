"""``gate``: make a network's ReLU blocks faster on small batches."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import nn

from ... import checks
from ...linalg import exact_arithmetic
from ..selectors import Selection
from ..trace import Forward, not_finite
from .blocks import Block, find_blocks
from .layers import GatedLinear, SparseInputLinear
from .predictors import activations, default_rank, fit_predictor, quality
from .report import BlockReport, GateReport
from .state import convert, guard_saving, snapshot
from .thin import split_rows, steps_for
from .timing import speed_up

_LEAST_TOKENS = 32


def gate(
    net: nn.Module,
    keep: float = 0.2,
    rank: int | None = None,
    calibration: Iterable[Any] | None = None,
    layers: Selection | None = None,
    *,
    exclude: Selection = (),
    forward: Forward | None = None,
    max_error: float | None = None,
    effort: float = 1.0,
    force: bool = False,
) -> GateReport:
    """Gate each Linear → ReLU → Linear block, in place; a failure leaves ``net`` as it was.

    A thin product, fitted through the ReLU, picks the units that are likely to fire. Only those
    are computed, and the second layer reads only the ones that fired. This saves time on small
    batches. The weights stay as they are, and ``decompress`` takes the gates out again. A block
    that has a gate already gets a new one.

    Args:
        keep: The mean share of each block's units that are computed.
        rank: That of the thin product. By default it is about a sixth of the first layer's work.
        calibration: Batches of input, which are read once. Some ten thousand tokens serve well.
        layers: Names, patterns or classes, as in ``compress``; a block is chosen by its first
            layer. The default is all.
        exclude: The same, for layers to leave alone.
        forward: ``forward(net, batch)`` runs a batch, as in ``compress``.
        max_error: Leave a block alone if the relative error of its output would be above this.
        effort: Scales the length of each fit.
        force: Gate a block even if it is no faster on this device, or if more of its units fire
            than ``keep`` allows.

    Raises:
        ValueError: There is no calibration, or no chosen linear layer feeds a ReLU.
    """
    options = Options.checked(keep, rank, max_error, effort, force)
    check_calibration(calibration)
    blocks, skipped = find_blocks(net, calibration, layers, exclude, forward)
    for name, block in blocks.items():
        if not block.inputs.finite:
            raise not_finite(name)
    rows: list[BlockReport] = []
    undo = snapshot(net)
    try:
        # From the last, since a layer can be both the reader of one block and the next one's gate.
        while blocks:
            name, block = blocks.popitem()
            with exact_arithmetic(block.first.weight.device):
                outcome = _gate_block(net, name, block, options)
            if isinstance(outcome, str):
                skipped[name] = outcome
            else:
                rows.insert(0, outcome)
        guard_saving(net)
    except BaseException:
        undo()
        raise
    in_order = {name: skipped[name] for name, _ in net.named_modules() if name in skipped}
    return GateReport(blocks=tuple(rows), skipped=in_order)


@dataclass(frozen=True)
class Options:
    keep: float
    rank: int | None
    max_error: float | None
    effort: float
    force: bool

    @classmethod
    def checked(
        cls, keep: float, rank: int | None, max_error: float | None, effort: float, force: bool
    ) -> Options:
        return cls(
            checks.real_number(keep, "keep", 0, 1, strict=True),
            None if rank is None else checks.whole_number(rank, "rank", 1),
            None if max_error is None else checks.real_number(max_error, "max_error", 0),
            checks.real_number(effort, "effort", 0),
            bool(force),
        )


def check_calibration(calibration: object) -> None:
    if calibration is None:
        raise ValueError(
            "A gate is fitted to the inputs that the network sees, so it needs calibration: pass "
            "calibration= some batches, such as a list of tensors or a DataLoader."
        )


def _gate_block(net: nn.Module, name: str, block: Block, options: Options) -> BlockReport | str:
    """Gate it, or leave it as it was and give the reason."""
    first, second, inputs = block
    if inputs.seen < _LEAST_TOKENS:
        return f"calibration gave it {inputs.seen} tokens; it needs {_LEAST_TOKENS} at the least"
    if not all(p.isfinite().all() for layer in (first, second) for p in layer.parameters()):
        raise ValueError(f"The weights around {name} hold NaN or infinity, and cannot be gated.")
    fitted, held_out = split_rows(inputs.rows())
    firing = float((activations(first, held_out) > 0).float().mean())
    if firing > options.keep and not options.force:
        return f"{firing:.0%} of its units fire, more than keep={options.keep:g} would compute"
    rank = min(options.rank or default_rank(first.weight), *first.weight.shape)
    steps = max(1, steps_for(options.effort))
    predictor = fit_predictor(first, second, fitted, rank, options.keep, steps)
    measured = quality(predictor, first, second, held_out)
    if options.max_error is not None and measured.error > options.max_error:
        return f"its error would be {measured.error:.3g}, above max_error={options.max_error:g}"

    def switch(gated: bool) -> None:
        convert(first, *((GatedLinear, predictor) if gated else (nn.Linear, None)))
        if not isinstance(second, GatedLinear):
            convert(second, SparseInputLinear if gated else nn.Linear)

    undo = snapshot(net)
    speedup = speed_up(net, first, second, held_out, switch)
    if speedup <= 1 and not options.force:
        undo()
        return f"it would not be faster: one token ran at {speedup:.2f} times the dense speed"
    switch(True)
    return BlockReport(name=name, rank=rank, firing=firing, speedup=speedup, **measured._asdict())

"""The residual pass on a CUDA device, through the Triton kernel."""

from __future__ import annotations

from contextlib import nullcontext
from functools import cached_property

import torch
from torch import Tensor

from ...linalg import Reading
from ..interface import Entries, Factors, Residual, check_operands
from . import kernel

# Rows are cut into spans until there are this many programs: several for each multiprocessor.
_PROGRAMS = 1024


class TritonPass:
    """Programs add to the products atomically, so their last bits vary between runs.

    With ``torch.use_deterministic_algorithms``, each row of a product has one program to itself.
    left @ E then takes a second sweep, over a transposed copy of the entries.
    A number of ``programs`` overrules that setting, and 1 is the deterministic way.
    """

    def __init__(self, entries: Entries, programs: int | None = None) -> None:
        self._entries, self._programs = entries, programs

    def __call__(
        self,
        theta: Factors,
        *,
        right: Tensor | None = None,
        left: Tensor | None = None,
        total: bool = False,
        leak: float = 1.0,
        pattern: bool = False,
    ) -> Residual:
        entries, (W, H, offset) = self._entries, theta
        check_operands(entries, W, H, right, left)
        W, Ht = W.contiguous(), H.T.contiguous()
        no_right, no_left = Ht[:, :0], W[:, :0]
        right = no_right if right is None else right.contiguous()
        left_t = no_left if left is None else left.T.contiguous()
        side, numbers = int(entries.upper), (int(pattern), offset, leak)
        usual = 1 if torch.are_deterministic_algorithms_enabled() else _PROGRAMS
        if (programs := self._programs or usual) > 1:
            found = _launch(entries, (W, Ht, right, left_t), side, programs, *numbers)
            sums, E_right, left_E_t = found
        else:
            sums, E_right, left_E_t = _launch(entries, (W, Ht, right, no_left), side, 1, *numbers)
            if left is not None:
                operands = Ht, W, left_t, no_right
                left_E_t = _launch(self._transposed, operands, -side, 1, *numbers)[1]
        totals = Reading(sums.sum(0)).values()
        if entries.objective.link.signed and offset > 0 and not pattern:
            totals[2] = 0.0  # no threshold is left
        return Residual._of(totals, E_right, left_E_t.T)

    @cached_property
    def _transposed(self) -> Entries:
        nonzeros, mask = self._entries[:2]
        mask = mask and mask._replace(entries=mask.entries.transposed())
        return self._entries._replace(nonzeros=nonzeros.transposed(), mask=mask)


def _launch(
    entries: Entries,
    operands: tuple[Tensor, Tensor, Tensor, Tensor],
    side: int,
    programs: int,
    pattern: int,
    offset: float,
    leak: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each program's sums, E @ right, and the transpose of left @ E."""
    (W, _, right, left_t), (nonzeros, mask, objective, _) = operands, entries
    numbers = objective.numbers()
    assert numbers is not None
    signed, loss, ceiling, knee, zero_weight = numbers
    m, n = nonzeros.shape
    blocks, tiles = -(-m // kernel.ROWS.value), -(-n // kernel.COLUMNS.value)
    tiles_in_span = -(-tiles // -(-programs // blocks))
    spans = -(-tiles // tiles_in_span)
    E_right, left_E_t = W.new_zeros(m, right.shape[1]), W.new_zeros(n, left_t.shape[1])
    sums = W.new_empty(blocks * spans, 4, dtype=torch.float64)
    listed = nonzeros if mask is None else mask.entries
    weights = nonzeros.values if nonzeros.weights is None else nonzeros.weights
    lists = *nonzeros[1:4], weights, listed.row_starts, listed.columns
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(W.device) if W.is_cuda else nullcontext():
        kernel.residual_kernel[blocks, spans](
            *operands,
            *(E_right, left_E_t, sums),
            *(part.contiguous() for part in lists),
            *(m, n, W.shape[1], right.shape[1], left_t.shape[1]),
            span=tiles_in_span * kernel.COLUMNS.value,
            side=side,
            lists_known=int(mask is not None and mask.lists_known),
            pattern=pattern,
            weighted=int(nonzeros.weights is not None),
            signed=signed,
            offset=0.0 if signed else float(offset),
            shift=min(float(offset), 0.0) if signed else 0.0,
            leak=float(leak),
            ceiling=ceiling,
            knee=knee,
            zero_weight=zero_weight,
            MASKED=mask is not None,
            LOSS=loss,
            num_warps=kernel.WARPS,
            num_stages=1,
        )
    return sums, E_right, left_E_t

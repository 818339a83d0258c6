"""The same product WH, in coordinates that people can read."""

from __future__ import annotations

from typing import Literal, TypeAlias

import torch
from torch import Tensor

from ..linalg import as_float64, exact_arithmetic

Rotation: TypeAlias = Literal["varimax"] | None

_MOST_ROTATIONS, _SETTLED = 500, 1e-9


def components_of(W: Tensor, H: Tensor, rotation: Rotation) -> tuple[Tensor, Tensor]:
    """Codes, and orthonormal components in falling order of the size of their codes."""
    if rotation not in (None, "varimax"):
        raise ValueError(f'rotation must be None or "varimax", but is {rotation!r}.')
    with exact_arithmetic(W.device):
        basis, triangle = torch.linalg.qr(as_float64(H.detach()).T)
        codes = as_float64(W.detach()) @ triangle.T
        turn = torch.linalg.eigh(codes.T @ codes).eigenvectors
        if rotation:
            turn = turn @ _varimax(basis @ turn)
        codes, axes = codes @ turn, basis @ turn
        order = codes.norm(dim=0).argsort(descending=True)
        # The sign is free. This one puts the columns that stand out at the top.
        signs = 1 - 2 * (axes.pow(3).sum(0) < 0)
        codes, axes = ((side * signs)[:, order].to(W.dtype).to(W.device) for side in (codes, axes))
    return codes, axes.T.contiguous()


def _varimax(axes: Tensor) -> Tensor:
    """Kaiser's rotation, which gathers each of the orthonormal ``axes`` on a few columns."""
    turn, reached = torch.eye(axes.shape[1], dtype=axes.dtype, device=axes.device), 0.0
    for _ in range(_MOST_ROTATIONS):
        turned = axes @ turn
        # The usual second term is a constant here. Without it, each step is sure to climb.
        U, values, Vh = torch.linalg.svd(axes.T @ turned.pow(3))
        turn, before, reached = U @ Vh, reached, float(values.sum())
        if reached <= before * (1 + _SETTLED):
            break
    return turn

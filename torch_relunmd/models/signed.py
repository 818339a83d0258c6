"""The model for matrices of both signs: a soft threshold of WH."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .base import Offset, read_offset
from .general import TwoFactorModel
from .storage.threshold import revivable


def check_threshold(offset: Offset) -> None:
    if read_offset(offset)[0] > 0:
        raise ValueError(f"A signed model's offset must be at most 0, but is {offset}.")


class SignedNMD(TwoFactorModel):
    """An (m, n) matrix held as sign(WH)·max(0, |WH| + offset): zero wherever WH is small.

    An offset of 0 or above gives plain WH. Above 0 it still gets the gradient that it has at 0,
    if that leads back. ``latent()`` is WH.

    Args:
        shape: (m, n).
        rank: r, from 1 to min(m, n).
        offset: A fixed number of at most 0, or "learn" for a parameter that starts at 0.
        seed: Draws the factors without touching torch's global generator.
        dtype: That of the factors. The default is torch's.
        device: Where they are made. The default is torch's.

    Attributes:
        W: (m, r) parameter.
        H: (r, n) parameter.
        offset: Scalar; a parameter if it is learned, else a buffer.
        ceiling: Always None.
    """

    _signed = True

    def __init__(
        self,
        shape: Sequence[int],
        rank: int,
        *,
        offset: Offset = "learn",
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        check_threshold(offset)
        super().__init__(shape, rank, offset=offset, seed=seed, dtype=dtype, device=device)

    @property
    def _live_offset(self) -> Tensor:
        return revivable(self.offset)

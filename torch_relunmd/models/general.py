"""The general model, max(0, WH + offset)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from .. import checks
from .base import FactorModel, Offset, checked_factor, read_ceiling, read_offset


class TwoFactorModel(FactorModel):
    """A model whose W and H are both parameters."""

    def __init__(
        self,
        shape: Sequence[int],
        rank: int,
        *,
        offset: Offset = 0.0,
        ceiling: float | None = None,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(shape, Sequence) or len(shape) != 2:
            raise ValueError(f"shape must be a pair (rows, columns), but is {shape!r}.")
        m, n = (checks.whole_number(side, "each side of shape", 1) for side in shape)
        rank = checks.rank_for((m, n), rank)
        self.W = nn.Parameter(torch.empty(m, rank, dtype=dtype, device=device))
        self.H = nn.Parameter(torch.empty(rank, n, dtype=dtype, device=device))
        self._add_offset(*read_offset(offset))
        self.ceiling = read_ceiling(ceiling, self._signed)
        self.reset_parameters(seed=seed)

    @classmethod
    def from_factors(
        cls,
        W: Tensor,
        H: Tensor,
        *,
        offset: float = 0.0,
        learn_offset: bool = False,
        ceiling: float | None = None,
    ) -> Self:
        """A model with copies of W (m, r) and H (r, n), in the dtype and on the device of W.

        Its offset starts at ``offset``, and is a parameter if ``learn_offset``. The
        ``ceiling`` is as in ``ReLUNMD``.
        """
        W, H = checked_factor(W, "W"), checked_factor(H, "H")
        if W.shape[1] != H.shape[0]:
            raise ValueError(
                f"W must be (m, r) and H (r, n), but they are {tuple(W.shape)} and "
                f"{tuple(H.shape)}."
            )
        checks.whole_number(W.shape[1], "the rank of W", 1)
        # Any rank will do here: a few rows of a model are a model too.
        model = cls((W.shape[0], H.shape[1]), 1, offset=0.0, device="meta")
        model.W, model.H = nn.Parameter(W), nn.Parameter(H.to(W))
        model._add_offset(checks.real_number(offset, "offset"), learn_offset)
        model.ceiling = read_ceiling(ceiling, cls._signed)
        return model

    def _factors(self) -> tuple[Tensor, Tensor]:
        return self.W, self.H


class ReLUNMD(TwoFactorModel):
    """An (m, n) matrix held as max(0, WH + offset).

    Args:
        shape: (m, n).
        rank: r, from 1 to min(m, n).
        offset: A fixed number, or "learn" for a parameter that starts at 0.
        ceiling: A number c above 0 makes the model min(c, max(0, WH + offset)).
        seed: Draws the factors without touching torch's global generator.
        dtype: That of the factors. The default is torch's.
        device: Where they are made. The default is torch's.

    Attributes:
        W: (m, r) parameter.
        H: (r, n) parameter.
        offset: Scalar; a parameter if it is learned, else a buffer.
        ceiling: A plain number, or None. Like the shape, it is not in the ``state_dict``.
    """

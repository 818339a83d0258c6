"""The symmetric model, max(0, UUᵀ + offset)."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from .. import checks, kernels
from ..kernels.reconstruction import Tile
from ..target import Target
from ..target.batches import without_entries
from .base import FactorModel, Index, Offset, checked_factor, read_ceiling, read_offset


class SymmetricReLUNMD(FactorModel):
    """A symmetric (n, n) matrix held as max(0, UUᵀ + offset).

    Args:
        size: n.
        rank: r, from 1 to n.
        offset: A fixed number, or "learn" for a parameter that starts at 0.
        ceiling: A number c above 0 makes the model min(c, max(0, UUᵀ + offset)).
        exact_diagonal: Store the diagonal as it is, and leave it out of every loss. UUᵀ is
            largest on its diagonal, which suits a graph without loops badly.
        seed: Draws U without touching torch's global generator.
        dtype: That of the factors. The default is torch's.
        device: Where they are made. The default is torch's.

    Attributes:
        U: (n, r) parameter.
        offset: Scalar; a parameter if it is learned, else a buffer.
        ceiling: A plain number, or None. Like the size, it is not in the ``state_dict``.
        diagonal: (n,) buffer, which a solver fills from X; None unless ``exact_diagonal``.
    """

    diagonal: Tensor | None

    def __init__(
        self,
        size: int,
        rank: int,
        *,
        offset: Offset = 0.0,
        ceiling: float | None = None,
        exact_diagonal: bool = False,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        size = checks.whole_number(size, "size", 1)
        rank = checks.rank_for((size, size), rank)
        self.U = nn.Parameter(torch.empty(size, rank, dtype=dtype, device=device))
        self._add_offset(*read_offset(offset))
        self.register_buffer("diagonal", self.U.new_zeros(size) if exact_diagonal else None)
        self.ceiling = read_ceiling(ceiling)
        self.reset_parameters(seed=seed)

    @classmethod
    def from_factors(
        cls,
        U: Tensor,
        *,
        offset: float = 0.0,
        learn_offset: bool = False,
        diagonal: Tensor | None = None,
        ceiling: float | None = None,
    ) -> SymmetricReLUNMD:
        """A model with copies of U (n, r) and, if given, of an exact diagonal (n,).

        Its offset starts at ``offset``, and is a parameter if ``learn_offset``. The
        ``ceiling`` is as in the constructor.
        """
        U = checked_factor(U, "U")
        model = cls(*U.shape, ceiling=ceiling, device="meta")
        model.U = nn.Parameter(U)
        model._add_offset(checks.real_number(offset, "offset"), learn_offset)
        if diagonal is not None:
            if diagonal.shape != (len(U),):
                raise ValueError(
                    f"diagonal must have shape ({len(U)},), but has {tuple(diagonal.shape)}."
                )
            model.diagonal = checked_factor(diagonal[None], "diagonal")[0].to(U)
        return model

    def rows(self, index: Index | slice, *, latent: bool = False) -> Tensor:
        if self.diagonal is None or latent:
            return super().rows(index, latent=latent)
        rows = self._row_numbers(index)[..., None]
        theta = self._product(self.U[rows[..., 0]]).add_(self.offset)
        return self._link.capped(
            theta.scatter_(-1, rows, self.diagonal[rows].to(theta.dtype)).relu_()
        )

    def entries(self, i: Index, j: Index, *, latent: bool = False) -> Tensor:
        fitted = super().entries(i, j, latent=latent)
        if self.diagonal is None or latent:
            return fitted
        row, column = (torch.as_tensor(k, device=self.U.device) % len(self.U) for k in (i, j))
        return torch.where(row == column, self._link.capped(self.diagonal[row]), fitted)

    def extra_repr(self) -> str:
        return super().extra_repr() + ("" if self.diagonal is None else ", exact_diagonal=True")

    def _factors(self) -> tuple[Tensor, Tensor]:
        return self.U, self.U.T

    @property
    def _row_l2(self) -> float:
        return self.l2 / 2

    def _residual_pass(
        self, target: Target, objective: kernels.Objective | None = None
    ) -> kernels.ResidualPass:
        return kernels.residual_pass(
            target, objective or self._objective, symmetric=True, diagonal=self.diagonal is None
        )

    def _squared_error(self, target: Target) -> float:
        loss = super()._squared_error(target)
        if self.diagonal is None:
            return loss
        parts = target.symmetric_parts
        stored = self._link.capped(self.diagonal).to(target.dtype) / target.scale
        miss = (stored - parts.diagonal)[parts.diagonal_known]
        return loss + float(miss.square().sum())

    def _counted(self, batch: Target, rows: Tensor) -> Target:
        return batch if self.diagonal is None else without_entries(batch, rows)

    def _times(self, V: Tensor, transposed: bool) -> Tensor:
        product = super()._times(V, False)
        if self.diagonal is None:
            return product
        fitted = self._link.capped((self.U.square().sum(1) + self.offset).relu())
        return product + (self._link.capped(self.diagonal) - fitted)[:, None] * V

    def _tiles(self) -> Iterator[Tile]:
        for rows, columns, tile in super()._tiles():
            first, stop = max(rows.start, columns.start), min(rows.stop, columns.stop)
            if self.diagonal is not None and first < stop:
                stored = self._link.capped(self.diagonal[first:stop])
                tile.diagonal(rows.start - columns.start).copy_(stored)
            yield rows, columns, tile

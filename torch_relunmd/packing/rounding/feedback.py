"""Round one coordinate at a time, and pass each error on to those not yet fixed.

With C = (I + U) D (I + U)ᵀ and U strictly upper triangular, adding U's mix of the earlier misses
to each coordinate leaves a loss of Σ dⱼ·(its own rounding error)². That is GPTQ's method (Frantar
and others, arXiv 2210.17323), in the form that needs no inverse (Chee and others, 2307.13304).
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import on_capable_device
from ...models.storage.levels import Levels, Rounder
from ...models.storage.values import Coded
from .scalings import unit_steps

_BLOCK, _ENTRIES_AT_ONCE = 64, 1 << 22


def factored(C: Tensor) -> tuple[Tensor, Tensor]:
    """Uᵀ and d, for each of the (..., n, n) positive semi-definite matrices."""
    mixing, d = on_capable_device(_factored, C)
    return mixing, d


def _factored(C: Tensor) -> tuple[Tensor, Tensor]:
    flipped, damping = C.flip(-2, -1), 1e-6
    diagonal = flipped.diagonal(dim1=-2, dim2=-1)
    unit = diagonal.mean(-1, keepdim=True)
    diagonal += (unit == 0) * 1e-30
    while (found := torch.linalg.cholesky_ex(flipped)).info.any():
        if not damping < 10:
            raise ValueError("The weights of the errors hold NaN or infinity.")
        diagonal += damping * unit * (found.info != 0)[..., None]
        damping *= 10
    roots = found.L.diagonal(dim1=-2, dim2=-1)
    mixing = (found.L / roots[..., None, :]).flip(-2, -1).mT.tril(-1)
    return mixing.contiguous(), roots.flip(-1).square()


class Rounded(NamedTuple):
    codes: Tensor
    wanted: Tensor  # what each entry was asked to be, with the earlier errors passed on
    given: Tensor  # what its code gives


class Columns:
    """How the misses in a row add up. Here each counts alone, so no error is passed on."""

    # How much a share of rounding error in every entry adds to the entries' variance.
    gain = 0.0

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights  # what each column's rounding error costs, once it is passed on

    def weighed(self, M: Tensor) -> Tensor:
        return M * self.weights

    def rounded(self, M: Tensor, coded: Coded, exact: Tensor | None = None) -> Rounded:
        """Entries where ``exact`` is true will be mended later, and pass no error on."""
        found = Rounded(torch.empty_like(M, dtype=torch.int32), *map(torch.empty_like, (M, M)))
        height = max(1, _ENTRIES_AT_ONCE // M.shape[1])
        for rows in (slice(top, top + height) for top in range(0, len(M), height)):
            some = self._some(M[rows], coded, rows, None if exact is None else exact[rows])
            for whole, part in zip(found, some, strict=True):
                whole[rows] = part
        return found

    def _some(self, M: Tensor, coded: Coded, rows: slice, exact: Tensor | None) -> Rounded:
        codes, given = coded.nearest(M, rows)
        return Rounded(codes, M, given)


class CoupledColumns(Columns):
    """A row's miss Δ costs ΔCΔᵀ."""

    def __init__(self, C: Tensor, sizes: Tensor) -> None:
        """``sizes`` has the columns' mean squares; those that weigh most are rounded first."""
        self._order = (C.diagonal() * sizes).argsort(descending=True, stable=True)
        self._back = self._order.argsort()
        self._mixing, d = factored(C[self._order][:, self._order])
        self._C, self.weights = C, d[self._back]
        sizes = sizes[self._order]
        self.gain = float(d @ (self._mixing.square() @ sizes) / (d @ sizes).clamp(min=1e-30))

    def weighed(self, M: Tensor) -> Tensor:
        return M @ self._C

    def _some(self, M: Tensor, coded: Coded, rows: slice, exact: Tensor | None) -> Rounded:
        origins = coded.spread(torch.zeros_like(M).float(), rows) * coded.row_scales(rows).float()
        return self._in_turn(M, unit_steps(coded, rows), origins, coded.row_levels(rows), exact)

    def sparse_codes(self, M: Tensor, indices: Tensor, values: Coded) -> Tensor:
        """The codes for the entries of ``M`` at ``indices``; all others stay zero."""
        steps = M.new_zeros(M.numel()).float().index_copy_(0, indices, unit_steps(values)[0])
        steps, levels = steps.view_as(M), values.row_levels().rows(indices.new_zeros(len(M)))
        rounded = self._in_turn(M * (steps != 0), steps, torch.zeros_like(steps), levels, None)
        return rounded.codes.flatten()[indices][None]

    def _in_turn(
        self, M: Tensor, steps: Tensor, origins: Tensor, levels: Levels, exact: Tensor | None
    ) -> Rounded:
        def by_columns(matrix: Tensor) -> Tensor:
            return matrix.T[self._order].contiguous()[..., None]

        M, steps, origins = map(by_columns, (M.float(), steps, origins))
        exact = None if exact is None else by_columns(exact)
        wanted, misses, mixing = M.clone(), torch.empty_like(M), self._mixing.float()
        codes, given = torch.empty_like(M, dtype=torch.int32), torch.empty_like(M)
        inverses, rounder = steps.reciprocal().nan_to_num_(0, 0, 0), Rounder(levels)
        flat_wanted, flat_misses = wanted[..., 0], misses[..., 0]
        for top in range(0, len(M), _BLOCK):
            block = slice(top, top + _BLOCK)
            flat_wanted[block].addmm_(mixing[block, :top], flat_misses[:top])
            for j in range(top, min(top + _BLOCK, len(M))):
                flat_wanted[j].addmv_(flat_misses[top:j].T, mixing[j, top:j])
                column, origin = wanted[j], origins[j]
                codes[j], level = rounder((column - origin).mul_(inverses[j]))
                result = torch.addcmul(origin, level, steps[j], out=given[j])
                result = result if exact is None else column.where(exact[j], result)
                torch.sub(M[j], result, out=misses[j])
        return Rounded(*(field[self._back, :, 0].T for field in (codes, wanted, given)))


def term_codes(F: Tensor, coded: Coded, mixing: Tensor) -> Tensor:
    """The codes of a factor (terms, k), each of whose columns has a (terms, terms) U of its own."""
    F, steps, levels = F.float(), unit_steps(coded), coded.row_levels()
    misses, codes, mixing = torch.zeros_like(F), [], mixing.permute(1, 2, 0).float()
    for term, (row, step) in enumerate(zip(F, steps, strict=True)):
        wanted = row + (mixing[term, :term] * misses[:term]).sum(0)
        rounder = Rounder(levels.rows(slice(term, term + 1)))
        code, level = rounder((wanted / step).nan_to_num(0)[None])
        misses[term] = row - level[0] * step
        codes.append(code)
    return torch.cat(codes)

"""The one way into packing: try the forms that could win, and keep the best."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..models.storage.indices import elias_fano_bytes
from ..models.storage.parts import Parts
from ..target import Matrix, Target
from .baselines import svd_rank, top_k_count
from .candidates import Candidate, Precision, lowest
from .forms import grid, low_rank, nmd, softmax, sparse
from .forms.calibrated import CalibratedMix, leading_directions, rounded_factors, spectrum
from .metric import Metric, Usage
from .rounding.tables import TABLE_BYTES, Array
from .source import Source
from .together import Asking, finished
from .top_k import largest, rising_squares
from .units import in_own_units

# Bits for each entry: below the first there is no grid, and from the second it is hard to beat.
_LEAST_GRID_BITS, AMPLE_GRID_BITS = 0.4, 1.8
_THIN_WIDTH = 5
_NEGLIGIBLE = 1e-9  # of ‖X‖²: about what 16 bits leave
# Estimates leave out that forms mix, and that kept entries are refitted.
_WORTH_TRYING, _WORTH_REFITTING = 2.5, 6.0


class Errors(NamedTuple):
    """Relative errors in equal bytes. ``rounding`` is NaN where not even one bit fits."""

    ours: float
    svd: float
    top_k: float
    rounding: float


def least_bytes(shape: tuple[int, int], precision: Precision) -> int:
    """Room for one entry."""
    return precision.dtype.itemsize + elias_fano_bytes(1, math.prod(shape))


def packer_for(X: Matrix, precision: Precision, usage: Usage | None = None) -> Packer:
    """With the ``usage`` of a layer's weight, it is the error in the outputs that counts."""
    source = Source(Target(X, signed=True), 2 if precision.rounds else precision.dtype.itemsize)
    return (
        Packer(source, precision) if usage is None else CalibratedPacker(source, precision, usage)
    )


class Packer:
    """Lowers the squared error of the entries."""

    def __init__(self, source: Source, precision: Precision) -> None:
        self.source, self._precision = source, precision
        self._size = math.prod(source.shape)
        self._plain: Parts | None = None

    def estimated_losses(self, sizes: list[int]) -> dict[int, float]:
        """Quick guesses at the loss in each number of bytes, as a share of ‖X‖²."""
        found = np.minimum(self._sparse_estimates(sizes), self._low_rank_estimates(sizes))
        found = np.minimum(found, self._grid_estimates(sizes)) / (self.source.energy or 1.0)
        return dict(zip(sizes, found.tolist(), strict=True))

    def packed(self, nbytes: int, effort: float) -> Parts:
        """The best form within ``nbytes``, in X's own units."""
        return finished([self.packing(nbytes, effort)])[0]

    def packing(self, nbytes: int, effort: float) -> Asking[Parts]:
        """``packed``, as work that can share its fits with that of other matrices."""
        best = (yield from self._best(nbytes, effort)) if self.source.energy else None
        parts = Parts(self.source.shape, "sparse") if best is None else best.parts
        return in_own_units(parts, self.source.target.scale, self._precision.dtype)

    def errors(self, fitted: Tensor, nbytes: int) -> Errors:
        """Of a dense result, and of the simple ways to spend ``nbytes``."""
        X, plain = self._matrix, self._plainly_rounded(nbytes)
        return Errors(
            self._error(fitted.to(X.dtype) / self.source.target.scale),
            *self._baseline_errors(nbytes),
            math.nan if plain is None else self._error(plain.dense(X)),
        )

    def _best(self, nbytes: int, effort: float) -> Asking[Candidate]:
        source, precision = self.source, self._precision
        entries = source.largest_entries(sparse.most_count(self._size, nbytes))
        best = self._plain_or(Candidate(Parts(source.shape, "sparse"), source.energy), nbytes)
        if self._grid_estimates([nbytes])[0] < _WORTH_TRYING * self._sparse_estimates([nbytes])[0]:
            best = lowest(best, *grid.on_a_grid(self._metric, nbytes, precision.dtype))
        alone = Candidate(best.parts, math.inf)
        if entries.rest < best.loss and self._may_be_sparse(nbytes, best.loss):
            alone = sparse.completed(Parts(source.shape, "sparse"), entries, nbytes, precision)
        best = lowest(alone, best)
        if best.loss <= _NEGLIGIBLE * source.energy:
            return best
        is_softmax = effort > 0 and softmax.has_equal_totals(source)
        if is_softmax:
            best = lowest(best, *softmax.softmax(source, nbytes, precision, alone, effort))
        if self._may_be_low_rank(nbytes, best):
            best = lowest(best, *low_rank.low_rank(source, nbytes, precision, best.loss))
        # A softmax has no zeros, and where X has few, it does what a ReLU would.
        has_zeros = source.target.nnz < self._size / (4 if source.causal else 2)
        if effort and (has_zeros or not is_softmax) and best.loss > _NEGLIGIBLE * source.energy:
            found = yield from nmd.nmd(source, nbytes, precision, best.loss, effort)
            best = lowest(best, *found)
        return best

    def _may_be_sparse(self, nbytes: int, to_beat: float) -> bool:
        is_small = self.source.target.nnz < 1 << 16 or softmax.has_equal_totals(self.source)
        return is_small or self._sparse_estimates([nbytes])[0] < 4 * _WORTH_TRYING * to_beat

    def _may_be_low_rank(self, nbytes: int, best: Candidate) -> bool:
        """A grid has taken out the leading terms already, and a softmax has its own factors."""
        if best.parts.grid is None and best.parts.form != "softmax":
            return True
        return bool(self._low_rank_estimates([nbytes])[0] < _WORTH_TRYING * best.loss)

    def _plain_or(self, best: Candidate, nbytes: int) -> Candidate:
        plain = self._plainly_rounded(nbytes) if self._has_grid(nbytes) else None
        return best if plain is None else lowest(best, self._scored(plain))

    def _plainly_rounded(self, nbytes: int) -> Parts | None:
        """It is asked for again with the bytes that were spent, and most often still fits."""
        if self._plain is None or self._plain.nbytes > nbytes:
            self._plain = grid.plainly_rounded(self._matrix, nbytes, self._precision.dtype)
        return self._plain

    def _scored(self, parts: Parts) -> Candidate:
        return Candidate(parts, self._metric.loss(self._matrix - parts.dense(self._matrix)))

    def _has_grid(self, nbytes: int) -> bool:
        enough = 8 * nbytes >= _LEAST_GRID_BITS * self._size
        return self._precision.rounds and enough and self.source.dense is not None

    def _grid_estimates(self, sizes: list[int]) -> Array:
        fits = [self._has_grid(size) for size in sizes]
        if not any(fits):
            return np.full(len(sizes), np.inf)
        return np.where(
            fits, grid.estimated_losses(self._metric, sizes, self._precision.dtype), np.inf
        )

    def _sparse_estimates(self, sizes: list[int]) -> Array:
        return sparse.estimated_losses(self._entry_losses, self._size, sizes, self._precision)

    def _low_rank_estimates(self, sizes: list[int]) -> Array:
        shape, precision = self.source.shape, self._precision
        squares, energy = self._term_losses(low_rank.most_rank(shape, max(sizes), precision))
        plans = (low_rank.planned_rank(squares, energy, shape, own, precision) for own in sizes)
        return np.array([plan.loss for plan in plans])

    @property
    def _entry_losses(self) -> Tensor:
        return self.source.squares

    def _term_losses(self, rank: int) -> tuple[Array, float]:
        return self.source.squared_spectrum(rank).numpy(), self.source.energy

    def _error(self, fitted: Tensor) -> float:
        return self.source.target.relative_error(float((fitted - self._matrix).square().sum()))

    def _baseline_errors(self, nbytes: int) -> tuple[float, float]:
        source = self.source
        rank = svd_rank(source, nbytes)
        by_svd = max(0.0, source.energy - float(source.squared_spectrum(rank)[:rank].sum()))
        by_top_k = source.sparse_loss(top_k_count(source, nbytes))
        return source.target.relative_error(by_svd), source.target.relative_error(by_top_k)

    @cached_property
    def _matrix(self) -> Tensor:
        return self.source.entries.to_dense() if self.source.dense is None else self.source.dense

    @cached_property
    def _metric(self) -> Metric:
        return Metric(self._matrix, self._matrix.new_ones(len(self._matrix)))


class CalibratedPacker(Packer):
    """Lowers the error in a layer's outputs. Its baselines get the same inputs."""

    def __init__(self, source: Source, precision: Precision, usage: Usage) -> None:
        super().__init__(source, precision)
        A = self._matrix
        self._metric = usage.metric(A)
        self._on_inputs = Metric(A, A.new_ones(len(A)), usage.normalised_gram(A))
        self._mix = CalibratedMix(self._metric, precision)

    def _best(self, nbytes: int, effort: float) -> Asking[Candidate]:
        source, precision, mix = self.source, self._precision, self._mix
        empty = Parts(source.shape, "sparse")
        best = self._plain_or(Candidate(empty, float(self._metric.energies.sum())), nbytes)
        if self._has_grid(nbytes):
            best = lowest(best, *grid.on_a_grid(self._metric, nbytes, precision.dtype))
        # The others take several times as long, so beside a good grid they must promise to win.
        is_hard = best.parts.grid is not None and 8 * nbytes >= AMPLE_GRID_BITS * self._size
        if self._low_rank_estimates([nbytes])[0] < (1 if is_hard else _WORTH_TRYING) * best.loss:
            best = lowest(best, *mix.low_rank(nbytes))
        if self._sparse_estimates([nbytes])[0] < (1.5 if is_hard else _WORTH_REFITTING) * best.loss:
            best = lowest(best, mix.completed(empty, self._matrix, nbytes))
            if best.loss > _NEGLIGIBLE * source.energy:
                best = lowest(best, *mix.mixes(nbytes))
        elif best.parts.grid is None:
            best = lowest(best, *mix.mixes(nbytes))
        if effort and best.loss > _NEGLIGIBLE * source.energy:
            to_beat = float((self._matrix - best.parts.dense(self._matrix)).square().sum())
            found = yield from nmd.nmd(source, nbytes, precision, min(to_beat, best.loss), effort)
            best = lowest(best, *(self._scored(own.parts) for own in found))
        return best

    def thin_rank(self, nbytes: int) -> int:
        """How many terms fit, at a width whose rounding is small beside a thin layer's error."""
        size, lines = self._precision.dtype.itemsize, sum(self.source.shape)
        if not self._precision.rounds:
            return nbytes // (size * lines)
        return int((nbytes - 4 * TABLE_BYTES) / (_THIN_WIDTH * lines / 8 + 2 * size + 2))

    def thin(self, W: Tensor, H: Tensor, nbytes: int) -> Parts | None:
        """Given factors within ``nbytes``, rounded so as to change their outputs least."""
        scale, dtype = self.source.target.scale, self._precision.dtype
        parts = rounded_factors(W / scale, H, self._metric, nbytes, dtype)
        return None if parts is None else in_own_units(parts, scale, dtype)

    def baselines(self, nbytes: int) -> list[Tensor | None]:
        """The weights that SVD, top-k and plain rounding would give, in X's own units."""
        A, C, plain = self._matrix, self._on_inputs.C, self._plainly_rounded(nbytes)
        assert C is not None
        Q = leading_directions(A, C)[:, : svd_rank(self.source, nbytes)]
        found = Q @ (Q.T @ A), self._by_top_k(nbytes), plain and plain.dense(A)
        return [None if own is None else own * self.source.target.scale for own in found]

    def _by_top_k(self, nbytes: int) -> Tensor:
        A, C = self._matrix, self._on_inputs.C
        assert C is not None
        sizes = (A * C.diagonal().sqrt()).abs().flatten()
        return A * largest(sizes, top_k_count(self.source, nbytes)).view_as(A)

    @cached_property
    def _entry_losses(self) -> Tensor:
        return rising_squares(self._mix.B[self._matrix != 0])

    def _term_losses(self, rank: int) -> tuple[Array, float]:
        squares = self._mix.spectrum.cpu().double().numpy()
        return squares, float(squares.sum())

    def _error(self, fitted: Tensor) -> float:
        energy = float(self._on_inputs.energies.sum()) or 1.0
        return math.sqrt(self._on_inputs.loss(fitted - self._matrix) / energy)

    def _baseline_errors(self, nbytes: int) -> tuple[float, float]:
        A, C = self._matrix, self._on_inputs.C
        assert C is not None
        squares = spectrum(A, C)
        by_svd = squares[svd_rank(self.source, nbytes) :].sum() / squares.sum().clamp(min=1e-30)
        return math.sqrt(by_svd), self._error(self._by_top_k(nbytes))

"""The matrix to fit, checked and scaled once."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .convert import Matrix, checked_shape, nonzeros, rounding_unit, values_at
from .labelled import Labels, known_in, matrix_like, unwrapped
from .mask import Mask, read_mask
from .shards import Shards
from .sparse_rows import SparseRows
from .symmetry import SymmetricParts, split_symmetric

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

WORKING_DTYPES = (torch.float32, torch.float64)

# Negative entries of WH can be far larger than the entries of X, and must still be finite.
_HEADROOM = 2.0**16
_SPARSE = 1 / 30


class Target:
    """A matrix and its mask, checked once and ready for many passes.

    Everything that takes ``X`` also takes a ``Target``; make one to skip the checks in a loop.
    It holds a copy of the nonzero entries, so later changes to ``X`` do not reach it.

    Args:
        X: (m, n) tensor (dense or sparse), NumPy array, SciPy sparse matrix, DataFrame (dense or
            sparse), AnnData or ``io.LabelledMatrix``.
        mask: (m, n), of the same kinds; False marks an entry as unknown.
        weights: (m, n), of the same kinds: the weight of each nonzero of X in a fit's loss. Its
            values elsewhere are ignored.
        dtype: float32 or float64. The default is float32 unless ``X`` is a float64 tensor.
        device: The default is that of ``X``.
        signed: Allow negative entries; such a target is for ``SignedNMD`` alone.
        process_group: Processes that each give a block of rows as ``X``, in the order of their
            ranks. ``shape`` is then that block's, and ``nnz`` the whole matrix's.

    Attributes:
        shape: (m, n).
        nnz: The number of known entries that are not zero.
        dtype: The precision that fits of it run in.
        device: Where they run.
        scale: The power of four that solvers divide X by.
        labels: The lists of the labels of its rows and of its columns, each perhaps None.
    """

    labels: Labels = None, None  # also for one that was pickled without them

    def __init__(
        self,
        X: Matrix,
        *,
        mask: Matrix | Mask | None = None,
        weights: Matrix | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        signed: bool = False,
        process_group: ProcessGroup | None = None,
    ) -> None:
        self.shards = shards = Shards(process_group)
        with shards.together("read its rows of X"):
            given = unwrapped(X, "X")
            X, self.labels, mask = given.matrix, given.labels, known_in(given, mask)
            weights = matrix_like(weights, "weights", self.labels)
            self.shape = checked_shape(X, "X")
            self.dtype = _working_dtype(X, dtype)
            # X is read where it is, and moves once it is scaled: the device may have no float64.
            source = X.device if isinstance(X, Tensor) else torch.device("cpu")
            self.device = source if device is None else _indexed(device)
            if isinstance(X, Tensor) and (self.dtype, self.device.type) == (torch.float64, "cpu"):
                X = X.cpu()  # its own device may have no float64 either
            entries = nonzeros(X, self.dtype)
            known = read_mask(X, mask, entries.values.device)
            if known is not None:
                entries = entries.select(known.knows(entries))
            self.mask = None if known is None else known.to(self.device)
            largest = _checked_maximum(entries, signed)
            if weights is not None:
                entries = entries._replace(weights=_weights_of(entries, weights, self.dtype))
        self.signed, self.above_diagonal = signed, False
        _check_alike(shards, self.shape[1], self.dtype)
        self.heights = shards.counts(self.shape[0])
        self.whole_shape = sum(self.heights), self.shape[1]
        # Solvers see X / scale. A power of four makes that exact, for the factors too.
        self.scale = _scale(max(shards.each(largest)) or 1.0, self.dtype)
        scaled = (entries.values / self.scale).to(self.dtype)
        self.nonzeros = entries._replace(values=scaled).to(self.device)
        self.nnz = int(shards.total(len(entries.values)))
        # With a norm of 1, errors against an all-zero matrix are absolute rather than 0/0.
        self.scaled_norm = math.sqrt(shards.total(_sum_of_squares(self.nonzeros.values))) or 1.0
        self._input_eps = rounding_unit(X)

    def with_entries(
        self, entries: SparseRows, mask: Mask, signed: bool, above_diagonal: bool
    ) -> Target:
        """A target of scale 1 with these known entries, unchecked.

        With ``above_diagonal``, all that is not there is unknown too, at no cost.
        """
        other = copy.copy(self)
        for cached in "density", "by_columns":
            vars(other).pop(cached, None)
        other.nonzeros, other.mask, other.scale = entries, mask, 1.0
        other.signed, other.above_diagonal = signed, above_diagonal
        other.shape = other.whole_shape = entries.shape
        other.heights, other.nnz = [entries.shape[0]], len(entries.values)
        other.scaled_norm = math.sqrt(_sum_of_squares(entries.values)) or 1.0
        return other

    def reduced_to(self, keep: Tensor, mask: Mask | None) -> Target:
        """With only the nonzeros where ``keep`` is true, and another mask, in the same units."""
        other, shards = copy.copy(self), self.shards
        for name, member in vars(Target).items():
            if isinstance(member, cached_property):
                vars(other).pop(name, None)
        other.nonzeros, other.mask = self.nonzeros.select(keep), mask
        other.nnz = int(shards.total(len(other.nonzeros.values)))
        other.scaled_norm = math.sqrt(shards.total(_sum_of_squares(other.nonzeros.values))) or 1.0
        return other

    @cached_property
    def symmetric_parts(self) -> SymmetricParts:
        """Raises ValueError unless X and its mask are symmetric."""
        if self.shards.count > 1:
            raise ValueError("The symmetric model runs in one process; use the general model.")
        return split_symmetric(self.nonzeros, self.mask, self.scale, self._input_eps)

    @cached_property
    def by_columns(self) -> SparseRows:
        """The transpose of the nonzeros."""
        return self.nonzeros._replace(weights=None).transposed()

    @property
    def is_weighted(self) -> bool:
        return self.nonzeros.weights is not None

    @property
    def known_entries(self) -> int:
        count = 0 if self.mask is None else len(self.mask.entries.values)
        return count if self.mask and self.mask.lists_known else math.prod(self.shape) - count

    @cached_property
    def density(self) -> float:
        """The share of the known entries that are not zero."""
        return self.nnz / max(self.shards.total(self.known_entries), 1)

    @property
    def relative_density(self) -> float:
        """Over the density below which X is like a graph, whose rows differ greatly; at most 1."""
        return 1.0 if self.signed or not self.density else min(self.density / _SPARSE, 1.0)

    @property
    def is_sparse(self) -> bool:
        return self.relative_density < 1

    def median(self) -> float:
        """The median size of a nonzero, in scaled units. Bisection serves several processes."""
        sizes, low, high = self.nonzeros.values.abs(), 2.0**-64, 4.0
        for _ in range(20 * bool(self.nnz)):
            middle = (low * high) ** 0.5
            is_low = 2 * self.shards.total(int((sizes <= middle).count_nonzero())) < self.nnz
            low, high = (middle, high) if is_low else (low, middle)
        return high

    def scaled_ceiling(self, ceiling: float) -> float:
        """A model's ceiling in scaled units. Raises if an entry is above it."""
        values, top = self.nonzeros.values, self.rounded(ceiling / self.scale)
        most = top * (1 + self._input_eps)  # X may hold the ceiling as a coarser dtype rounds it
        with self.shards.together("compare its rows of X with the ceiling"):
            advice = f"raise ceiling={ceiling:g}, or clamp X"
            _refuse(self.nonzeros, values > most, "too large", advice, self.scale)
        return top

    def relative_error(self, scaled_loss: float) -> float:
        return math.sqrt(scaled_loss) / self.scaled_norm

    def rounded(self, number: float) -> float:
        """As a model of this dtype would hold it."""
        return float(torch.tensor(number, dtype=self.dtype, device="cpu"))

    def __repr__(self) -> str:
        return f"Target(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype})"


def as_target(
    X: Matrix | Target,
    mask: Matrix | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    process_group: ProcessGroup | None = None,
    signed: bool = False,
    weights: Matrix | None = None,
) -> Target:
    """``X`` as a Target; one that already is must have the dtype and device asked for."""
    if not isinstance(X, Target):
        return Target(
            X,
            mask=mask,
            weights=weights,
            dtype=dtype,
            device=device,
            signed=signed,
            process_group=process_group,
        )
    for name, value in ("mask", mask), ("weights", weights), ("process_group", process_group):
        if value is not None:
            raise ValueError(f"X is a Target, which has its own {name}; pass {name}= to Target.")
    if X.signed != signed:
        raise ValueError(f"This model needs a Target made with signed={signed}.")
    wanted = dtype or X.dtype, X.device if device is None else _indexed(device)
    if wanted != (X.dtype, X.device):
        raise ValueError(
            f"X is a Target in {X.dtype} on {X.device}, but {wanted[0]} on {wanted[1]} is needed; "
            "pass that dtype= and device= to Target."
        )
    return X


def _indexed(device: torch.device | str) -> torch.device:
    """As tensors name it: "cuda:0" for "cuda"."""
    return torch.empty(0, dtype=torch.float32, device=device).device


def _working_dtype(X: Matrix, dtype: torch.dtype | None) -> torch.dtype:
    if dtype is None:
        return torch.float64 if X.dtype == torch.float64 else torch.float32
    if dtype not in WORKING_DTYPES:
        raise TypeError(
            f"Fits run in torch.float32 or torch.float64, not {dtype!r}; for half precision, fit "
            "in float32 and then save with half=True."
        )
    return dtype


def _check_alike(shards: Shards, columns: int, dtype: torch.dtype) -> None:
    for what, count in ("columns", columns), ("bits of precision", torch.finfo(dtype).bits):
        counts = shards.counts(count)
        if len(set(counts)) > 1:
            raise ValueError(f"Every block of rows needs the same {what}, but they have {counts}.")


def _checked_maximum(entries: SparseRows, signed: bool) -> float:
    values = entries.values
    if len(values) == 0:
        return 0.0
    least, most = (float(bound) for bound in torch.aminmax(values))
    if not math.isfinite(least + most):
        advice = "replace them, or mark them as unknown with mask="
        _refuse(entries, ~values.isfinite(), "NaN or infinite", advice)
    if least < 0 and not signed:
        advice = (
            "max(0, WH) is never negative, so pass signed=True (the model SignedNMD), or clamp X"
        )
        _refuse(entries, values < 0, "negative", advice)
    return max(most, -least)


def _weights_of(entries: SparseRows, weights: Matrix, dtype: torch.dtype) -> Tensor:
    if (shape := checked_shape(weights, "weights")) != entries.shape:
        raise ValueError(f"weights has shape {shape}, but X has {entries.shape}; they must match.")
    found = values_at(weights, entries, dtype)
    wrong = ~((found >= 0) & found.isfinite())
    advice = "each nonzero of X needs a finite weight of at least 0"
    _refuse(
        entries._replace(values=found), wrong, "negative, NaN or infinite", advice, name="weights"
    )
    return found


def _scale(most: float, dtype: torch.dtype) -> float:
    """A power of four near the largest entry."""
    limits = torch.finfo(dtype)
    low, high = limits.tiny * _HEADROOM, limits.max / _HEADROOM
    if not low <= most <= high:
        way_out = "rescale X" + (", or pass dtype=torch.float64" if dtype == torch.float32 else "")
        raise ValueError(
            f"The largest entry of X is {most:.3g}, but a fit in {dtype} needs it between "
            f"{low:.1g} and {high:.1g}; {way_out}."
        )
    return 4.0 ** (math.frexp(most)[1] // 2)


def _refuse(
    entries: SparseRows, wrong: Tensor, kind: str, advice: str, scale: float = 1.0, name: str = "X"
) -> None:
    indices = wrong.nonzero()
    if len(indices):
        first = int(indices[0])
        raise ValueError(
            f"{name} has {kind} entries ({len(indices)} in all), first "
            f"{float(entries.values[first]) * scale:g} at {entries.position(first)}; {advice}."
        )


def _sum_of_squares(values: Tensor) -> float:
    # In pieces, because one float32 sum over millions of entries drifts.
    return sum(float(piece.square().sum()) for piece in values.split(1 << 18))

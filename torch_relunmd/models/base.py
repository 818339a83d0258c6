"""What every model of the form max(0, WH + offset) can do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal, Self, TypeAlias

import torch
from torch import Tensor, nn

from .. import checks, kernels, linalg
from ..kernels.losses import SQUARED, read_loss
from ..kernels.reconstruction import Tile
from ..target import WORKING_DTYPES, Matrix, Target, as_target
from ..target.batches import nonzeros_in_rows
from ..target.labelled import Labels, check_order, matrix_like
from .components import Rotation, components_of
from .loss import latent_loss
from .operator import MatrixModule

Offset: TypeAlias = float | Literal["learn"]
Index: TypeAlias = Tensor | Sequence[int] | int

_WITHOUT_DENSE = (
    "Take a few rows at a time with model.rows(index), or the nonzeros with model.to_sparse()."
)


def read_offset(offset: Offset) -> tuple[float, bool]:
    """The offset's first value, and whether it is learned."""
    if not isinstance(offset, str):
        return checks.real_number(offset, "offset"), False
    if offset != "learn":
        raise ValueError(f'offset must be a number or "learn", but is {offset!r}.')
    return 0.0, True


def read_ceiling(ceiling: float | None, signed: bool = False) -> float | None:
    if ceiling is None:
        return None
    if signed:
        raise ValueError("The signed model has no ceiling; drop ceiling= or signed=True.")
    return checks.real_number(ceiling, "ceiling", 0, strict=True)


def read_objective(
    signed: bool, ceiling: float | None, loss: str | kernels.Loss, zero_weight: float
) -> kernels.Objective:
    link = kernels.Link(signed, read_ceiling(ceiling, signed))
    return kernels.Objective(
        link, read_loss(loss), checks.real_number(zero_weight, "zero_weight", 0)
    )


class FactorModel(MatrixModule):
    """A matrix held as max(0, WH + offset). Subclasses say where W and H come from.

    Attributes:
        loss: What solvers, ``encode`` and ``latent_loss`` minimise; as ``decompose`` takes it.
        zero_weight: The weight of each known zero in that.
        l2: The penalty that it was last fitted with, which ``encode`` uses too.
        row_labels: A list with a name for each row, or None.
        column_labels: The same for the columns. ``save`` keeps all of these.
    """

    offset: Tensor
    # These also serve models that were pickled without them.
    ceiling: float | None = None
    loss: str | kernels.Loss = SQUARED
    zero_weight: float = 1.0
    l2: float = 0.0
    row_labels: list[Any] | None = None
    column_labels: list[Any] | None = None
    _signed: ClassVar[bool] = False

    def _factors(self) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    @property
    def _link(self) -> kernels.Link:
        return kernels.Link(self._signed, self.ceiling)

    @property
    def _live_offset(self) -> Tensor:
        """The offset, as gradients see it."""
        return self.offset

    @property
    def _labels(self) -> Labels:
        """Those that still fit, since a factor may have been replaced."""
        pairs = zip((self.row_labels, self.column_labels), self.shape, strict=True)
        rows, columns = (None if own is None or len(own) != side else own for own, side in pairs)
        return rows, columns

    @property
    def _row_l2(self) -> float:
        """The penalty on a row of W, against the loss of that row alone."""
        return self.l2

    @property
    def _objective(self) -> kernels.Objective:
        return read_objective(self._signed, self.ceiling, self.loss, self.zero_weight)

    def _adopt(self, objective: kernels.Objective) -> Self:
        (_, self.ceiling), self.loss, self.zero_weight = objective
        return self

    def _residual_pass(
        self, target: Target, objective: kernels.Objective | None = None
    ) -> kernels.ResidualPass:
        return kernels.residual_pass(target, objective or self._objective)

    def _add_offset(self, value: float, learn: bool) -> None:
        offset = self._factors()[0].new_full((), value)
        if learn:
            self.offset = nn.Parameter(offset)
        else:
            self.register_buffer("offset", offset)

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), for W (m, r) and H (r, n)."""
        W, H = self._factors()
        return W.shape[0], H.shape[1]

    @property
    def rank(self) -> int:
        """The width r of the factors."""
        return self._factors()[0].shape[1]

    def reset_parameters(self, *, seed: int | None = None) -> None:
        """Draw Gaussian factors whose product has entries of about unit size.

        Without a ``seed`` this uses torch's global generator, as every layer does.
        """
        with torch.no_grad():
            generator = None if seed is None else seeded_generator(seed)
            for factor in self.parameters():
                if factor is not self.offset and not factor.is_meta:
                    factor.copy_(gaussian(factor.shape, factor, generator) * self.rank**-0.25)

    def latent(self) -> Tensor:
        """Θ = WH + offset, as a dense (m, n) tensor; for the signed model, WH."""
        return self.rows(slice(None), latent=True)

    def forward(self) -> Tensor:
        """The matrix, as a dense (m, n) tensor."""
        return self.rows(slice(None))

    def rows(self, index: Index | slice, *, latent: bool = False) -> Tensor:
        """``model()[index]``, computing only those rows: (k, n) for k indices.

        With ``latent`` they are those of Θ, which also ranks the entries that are zero.
        """
        return self._linked(self._product(self._factors()[0][self._as_index(index)]), latent)

    def entries(self, i: Index, j: Index, *, latent: bool = False) -> Tensor:
        """``model()[i, j]``, computing only those entries; i and j broadcast to its shape.

        With ``latent`` they are those of Θ.
        """
        W, H = self._factors()
        with linalg.without_autocast(W.device):
            return self._linked((W[self._as_index(i)] * H.T[self._as_index(j)]).sum(-1), latent)

    def topk(
        self, rows: Index | slice, k: int, *, exclude: Matrix | Target | None = None
    ) -> tuple[Tensor, Tensor]:
        """The k highest entries of Θ in each of those ``rows``, and their columns; no autograd.

        The nonzeros of ``exclude``, a whole (m, n) matrix such as X, are left out. A row with fewer
        than k others ends in the value -inf and the column -1. No whole row of Θ is held.
        """
        (W, H), numbers = self._factors(), self._row_numbers(rows)
        flat, bias = numbers.flatten(), None if self._signed else self.offset
        exclude = matrix_like(exclude, "exclude", self._labels, "the model")
        left_out = None if exclude is None else nonzeros_in_rows(exclude, flat, self.shape)
        values, columns = kernels.top_entries(W.detach()[flat], H, bias, k, left_out)
        return values.to(W.dtype).view(*numbers.shape, k), columns.view(*numbers.shape, k)

    def components(self, rotation: Rotation = None) -> tuple[Tensor, Tensor]:
        """(m, r) codes and (r, n) components whose product is WH, without autograd.

        W and H are fixed only up to a mixing, and so say little. These components are orthonormal,
        and come in falling order of the size of their codes. With no ``rotation`` they are the
        principal axes; "varimax" turns them so that each rests on few columns, as a theme does.
        """
        return components_of(*self._factors(), rotation)

    def top_labels(
        self, k: int = 10, *, rotation: Rotation = None, of: Literal["columns", "rows"] = "columns"
    ) -> list[list[Any]]:
        """For each of ``components(rotation)``, the labels of its k highest columns.

        Or those ``of`` the "rows" with the highest codes. Without labels, they are positions.
        """
        if of not in ("columns", "rows"):
            raise ValueError(f'of must be "columns" or "rows", but is {of!r}.')
        k, (codes, components) = checks.whole_number(k, "k", 1), self.components(rotation)
        values, labels = components if of == "columns" else codes.T, self._labels[of == "columns"]
        tops = values.topk(min(k, values.shape[1])).indices.tolist()
        return [[at if labels is None else labels[at] for at in top] for top in tops]

    def to_sparse(self, *, layout: torch.layout = torch.sparse_coo) -> Tensor:
        """``model()`` as a sparse (m, n) tensor of that ``layout``, without autograd.

        It is computed in tiles, so the dense matrix is never held.
        """
        with linalg.exact_arithmetic(self.offset.device):
            found = kernels.nonzeros_of(self._tiles(), self.shape)
        assert found is not None
        indices = torch.stack([found.rows(), found.columns.long()])
        coo = torch.sparse_coo_tensor(
            indices, found.values, self.shape, device=indices.device, check_invariants=False
        )
        return coo.coalesce().to_sparse(layout=layout)

    def error(self, X: Matrix | Target, *, mask: Matrix | None = None) -> float:
        """‖X - model()‖ / ‖X‖ on the known entries of X (m, n); absolute if X is all zero.

        False in ``mask`` marks an entry as unknown.
        """
        target = self._target(X, mask)
        with linalg.exact_arithmetic(target.device):
            return target.relative_error(self._squared_error(target))

    def latent_loss(
        self,
        X: Matrix | Target,
        *,
        mask: Matrix | None = None,
        weights: Matrix | None = None,
        relative: bool = False,
        rows: Index | slice | None = None,
    ) -> Tensor:
        """‖Z - Θ‖², differentiable, where Z is the matrix nearest Θ that would give X.

        It bounds ‖X - model()‖² from above, and unlike that has a gradient wherever X > 0.
        Neither direction makes an m×n tensor. ``relative`` divides it by ‖X‖², and False in
        ``mask`` marks an entry as unknown. The model's ``loss`` and ``zero_weight`` take the place
        of plain squares, with any ``weights`` of the nonzeros.

        With ``rows``, X, the mask and the weights hold only those rows: a mini-batch. The losses of
        all batches add up to the whole one. A second derivative raises a RuntimeError.
        """
        (W, H), offset = self._factors(), self._live_offset
        if rows is None:
            target = self._target(X, mask, weights)
            return latent_loss(W, H, offset, target, self._residual_pass(target), relative)
        numbers = self._row_numbers(rows).flatten()
        if not len(numbers) and not X.shape[0]:
            return W[:0].sum() + H[:0].sum() + offset * 0
        target = self._counted(self._target(X, mask, weights, len(numbers)), numbers)
        residual_pass = kernels.residual_pass(target, self._objective, visits=kernels.Visits.ONCE)
        return latent_loss(W[numbers], H, offset, target, residual_pass, relative)

    def encode(
        self,
        new_rows: Matrix | Target,
        *,
        mask: Matrix | None = None,
        weights: Matrix | None = None,
        l2: float | None = None,
        tol: float = 1e-5,
        max_iter: int | None = None,
        max_time: float | None = None,
    ) -> Tensor:
        """The (k, r) rows of W that best give ``new_rows`` (k, n), with H and the offset fixed.

        A model with them as its W rebuilds the rows; a symmetric model's H is Uᵀ.
        Each row descends by itself, so its code does not depend on the other rows.

        Args:
            new_rows: (k, n), of any kind that ``decompose`` takes.
            mask: (k, n); False marks an entry as unknown.
            weights: (k, n); those of the nonzeros in the model's loss.
            l2: Adds l2 times the squared norm of the result to that loss. The default is the
                model's own; half of it for a symmetric model, which holds each entry twice.
            tol: A row is done once further steps would change it by less than this share.
            max_iter: The most steps from each start.
            max_time: Stop after the step during which this many seconds have passed.
        """
        # The one import against the package's order: encoding is a fit, yet belongs on the model.
        from ..decomposition.encoding import encode
        from ..decomposition.stopping import Limits

        limits, H = Limits.checked(tol, max_iter, max_time), self._factors()[1]
        l2 = checks.real_number(self._row_l2 if l2 is None else l2, "l2", 0)
        with linalg.exact_arithmetic(H.device):
            dtype = torch.promote_types(H.dtype, torch.float32)
            target = as_target(
                new_rows, mask, dtype, H.device, signed=self._signed, weights=weights
            )
        if target.shape[1] != H.shape[1]:
            raise ValueError(
                f"The model has {H.shape[1]} columns, but the new rows have {target.shape[1]}."
            )
        check_order(target.labels, "new_rows", (None, self._labels[1]), "the model")
        return encode(self, target, l2, limits).to(H.dtype)

    def extra_repr(self) -> str:
        learned = ', offset="learn"' if isinstance(self.offset, nn.Parameter) else ""
        ceiling = "" if self.ceiling is None else f", ceiling={self.ceiling:g}"
        loss = "" if self.loss == SQUARED else f", loss={self.loss!r}"
        zeros = "" if self.zero_weight == 1 else f", zero_weight={self.zero_weight:g}"
        l2 = f", l2={self.l2:g}" if self.l2 else ""
        return f"shape={self.shape}, rank={self.rank}{learned}{ceiling}{loss}{zeros}{l2}"

    def _target(
        self,
        X: Matrix | Target,
        mask: Matrix | None,
        weights: Matrix | None = None,
        height: int | None = None,
    ) -> Target:
        W = self._factors()[0]
        with linalg.exact_arithmetic(W.device):
            dtype = W.dtype if W.dtype in WORKING_DTYPES else torch.float32
            target = as_target(X, mask, dtype, W.device, signed=self._signed, weights=weights)
        if target.shape != (shape := self.shape if height is None else (height, self.shape[1])):
            holder = "the model has" if height is None else "those rows have"
            hint = "; for a mini-batch, give latent_loss its rows=" * (height is None)
            raise ValueError(
                f"X has shape {target.shape}, but {holder} {shape}; they must match"
                f"{hint if target.shape[1] == shape[1] else ''}."
            )
        rows, columns = self._labels
        check_order(target.labels, "X", (rows if height is None else None, columns), "the model")
        return target

    def _counted(self, batch: Target, rows: Tensor) -> Target:
        """A batch of those rows, without the entries that no loss counts."""
        return batch

    def _scaled(self, target: Target) -> kernels.Factors:
        """A copy of the factors, in the target's units and dtype."""
        W, H = (factor.detach().to(target.dtype) for factor in self._factors())
        return kernels.Factors(W, H, float(self.offset.detach())).rescaled(1 / target.scale)

    def _squared_error(self, target: Target) -> float:
        sweep = self._residual_pass(target, self._objective.squared())
        return sweep(self._scaled(target)).squared_error

    def _product(self, W_rows: Tensor) -> Tensor:
        H = self._factors()[1]
        linalg.check_dense_fits(W_rows.numel() // self.rank, H.shape[1], H, _WITHOUT_DENSE)
        with linalg.without_autocast(H.device):
            return W_rows @ H

    def _linked(self, product: Tensor, latent: bool) -> Tensor:
        return (self._link.latent if latent else self._link)(product, self._live_offset)

    def _outline(self) -> tuple[tuple[int, int], torch.dtype, torch.device]:
        return self.shape, self._factors()[0].dtype, self.offset.device

    def _tiles(self) -> Iterator[Tile]:
        return kernels.model_tiles(self._link, *self._factors(), self.offset)

    def _times(self, V: Tensor, transposed: bool) -> Tensor:
        W, H = self._factors()
        W, H = (H.T, W.T) if transposed else (W, H)
        return kernels.model_product(self._link, W, H, self._live_offset, V)

    def _row_numbers(self, index: Index | slice) -> Tensor:
        return torch.arange(self.shape[0], device=self.offset.device)[self._as_index(index)]

    def _as_index(self, index: Index | slice) -> Tensor | slice:
        if isinstance(index, slice):
            return index
        if isinstance(index, Sequence) and not index:
            return self.offset.new_empty(0, dtype=torch.long)
        return torch.as_tensor(index, device=self.offset.device)


def seeded_generator(seed: int) -> torch.Generator:
    return torch.Generator("cpu").manual_seed(checks.whole_number(seed, "seed", 0, 2**64 - 1))


def gaussian(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Drawn on the CPU in float32, so that a seed means the same on every device and dtype."""
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def checked_factor(factor: Any, name: str) -> Tensor:
    """A contiguous copy of a factor that a user gave."""
    if not isinstance(factor, Tensor):
        factor = torch.tensor(factor, device="cpu")
    if factor.is_complex() or factor.ndim != 2 or factor.layout != torch.strided:
        raise ValueError(
            f"{name} must be a real, dense matrix, but has shape {tuple(factor.shape)} and dtype "
            f"{factor.dtype}."
        )
    if not factor.is_floating_point():
        factor = factor.float()
    if not (factor.sum() * 0 == 0 or factor.isfinite().all()):  # the sum is the quicker
        position = tuple((~factor.isfinite()).nonzero()[0].tolist())
        raise ValueError(
            f"{name} has a NaN or infinite entry at {position}; factors must be finite."
        )
    copy: Tensor = factor.detach().clone(memory_format=torch.contiguous_format)
    return copy

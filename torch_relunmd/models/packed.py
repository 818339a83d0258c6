"""A matrix held as factors plus a sparse remainder. docs/files.md describes its tensors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import linalg
from .general import ReLUNMD
from .signed import SignedNMD
from .storage.indices import coded_bytes, decode_places, encode_places

# The order is part of the saved format.
FORMS = ("sparse", "low rank", "relu", "signed")
_ACTIVATIONS = {"relu": ReLUNMD._activate, "signed": SignedNMD._activate}
_EXPONENT_BIAS = 1100
_LARGEST_HALF = 65504.0


class Parts(NamedTuple):
    """2^exponent · (activation(WH, offset) + ``values`` at ``places``)."""

    form: str
    W: Tensor  # (m, r); r is 0 in the sparse form
    H: Tensor
    offset: float
    places: Tensor  # rising, in the flattened matrix
    values: Tensor
    causal: bool = False  # whether the factors count only on and below the diagonal
    exponent: int = 0


def packed_bytes(shape: tuple[int, int], form: str, rank: int, count: int, width: int = 2) -> int:
    """The bytes of ``state_dict``, with ``count`` entries in the remainder."""
    numbers = rank * sum(shape) + (form in _ACTIVATIONS) + count
    return width * numbers + coded_bytes(count, math.prod(shape))


def state_bytes(module: nn.Module) -> int:
    return sum(tensor.nbytes for tensor in module.state_dict().values())


def tensors_under(prefix: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """One module's share of a ``state_dict``."""
    return {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}


def factor_rows(
    form: str, product: Tensor, offset: Tensor | None, causal_rows: Tensor | None
) -> Tensor:
    """What the factors give on some rows, from those rows of WH."""
    if offset is not None and form in _ACTIVATIONS:
        product = _ACTIVATIONS[form](product, offset)
    if causal_rows is None:
        return product
    return product * (torch.arange(product.shape[1], device=product.device) <= causal_rows[:, None])


class PackedMatrix(nn.Module):
    """An (m, n) matrix as NMD or low-rank factors, a sparse remainder, or both.

    ``pack`` makes one, and each NMD layer holds one.

    Attributes:
        shape: (m, n).
        form: "relu" or "signed" (NMD), "low rank", or "sparse" (no factors).
        W: (m, r) parameter, or None.
        H: (r, n) parameter, or None.
        offset: Scalar parameter of an NMD form, or None.
        values: The remainder's entries, a parameter or None; their places are fixed.
    """

    W: nn.Parameter | None
    H: nn.Parameter | None
    offset: nn.Parameter | None
    values: nn.Parameter | None
    places: Tensor | None
    layout: Tensor

    def __init__(self, state: Mapping[str, Tensor], dtype: torch.dtype, trainable: bool) -> None:
        """From a ``state_dict``. To train, it holds ``dtype``; otherwise it only computes in it."""
        super().__init__()
        _, m, n, form, causal, half, exponent = state["layout"].shape
        self.shape, self.form = (m, n), FORMS[form]
        self._causal, self._half, self._exponent = causal, half, exponent - _EXPONENT_BIAS
        self._dtype = None if trainable else dtype
        with torch.inference_mode(False):
            for name in "W", "H", "offset", "values":
                value = state.get(name)
                if value is not None:
                    value = value.detach().to(dtype if trainable else value.dtype, copy=True)
                    value = nn.Parameter(value.contiguous(), requires_grad=trainable)
                self.register_parameter(name, value)
            for name in "places", "layout":
                self.register_buffer(name, state[name].clone() if name in state else None)
        self._check(state)

    @classmethod
    def _from_parts(
        cls, parts: Parts, dtype: torch.dtype, *, half: bool, trainable: bool
    ) -> PackedMatrix:
        form, W, H, offset, places, values, causal, exponent = parts
        shape = len(W), H.shape[1]
        state: dict[str, Tensor] = {}
        if form != "sparse":
            state.update(W=W, H=H)
        if form in _ACTIVATIONS:
            state.update(offset=W.new_tensor(offset))
        if len(values):
            state.update(values=values)
        state = {name: _halved(v) if half else v.to(dtype) for name, v in state.items()}
        if len(values):
            state["places"] = encode_places(places, math.prod(shape))
        layout = 0, *shape, FORMS.index(form), int(causal), int(half), exponent + _EXPONENT_BIAS
        return cls(state | {"layout": W.new_empty(layout, dtype=torch.uint8)}, dtype, trainable)

    @property
    def rank(self) -> int:
        """The width of its factors; 0 if it has none."""
        return 0 if self.H is None else len(self.H)

    @property
    def dtype(self) -> torch.dtype:
        """That of the matrix that it gives."""
        first = self.values if self.W is None else self.W
        return self._dtype or (torch.float32 if first is None else first.dtype)

    @property
    def remainder(self) -> int:
        """The number of entries stored one by one."""
        return 0 if self.values is None else len(self.values)

    @property
    def nbytes(self) -> int:
        """The bytes of ``state_dict``."""
        return state_bytes(self)

    def forward(self) -> Tensor:
        """The matrix, as a dense (m, n) tensor."""
        if not torch.compiler.is_compiling():
            way_out = "Take a few rows at a time with packed.rows(index)."
            linalg.check_dense_fits(*self.shape, self._zeros(0), way_out)
        matrix = self._factor_rows(None)
        if self.values is not None:
            values = self._stored(self.values).to(matrix.dtype)
            matrix = matrix.flatten().index_add(0, self._places(), values).view(self.shape)
        return self._finished(matrix)

    def rows(self, index: Tensor | Sequence[int] | int) -> Tensor:
        """``packed()[index]`` for an index of any shape (…), computing only those rows: (…, n)."""
        index = torch.as_tensor(index, device=self.layout.device).long()
        (m, n), flat = self.shape, index.flatten()
        flat = flat.where(flat >= 0, flat + m)
        matrix = self._factor_rows(flat)
        if self.values is not None:
            # Each row's entries lie side by side, and are at most n: so no size depends on data.
            places = self._places()
            window = torch.arange(min(n, len(places)), device=flat.device)
            entries = torch.searchsorted(places, flat * n)[:, None] + window
            inside = entries < torch.searchsorted(places, flat * n + n)[:, None]
            entries = entries * inside
            values = self._stored(self.values)[entries].to(matrix.dtype) * inside
            matrix = matrix.scatter_add(1, places[entries] % n, values)
        return self._finished(matrix).view(*index.shape, n)

    def describe(self) -> str:
        """The form in a few words, such as "relu 4 + sparse 5210"."""
        factors = [f"{self.form} {self.rank}"] if self.rank else []
        sparse = [f"sparse {self.remainder}"] if self.remainder or not factors else []
        return " + ".join(factors + sparse)

    def extra_repr(self) -> str:
        return f"shape={self.shape}, {self.describe()}"

    def _factor_rows(self, index: Tensor | None) -> Tensor:
        m, n = self.shape
        if self.W is None or self.H is None:
            zeros = self._zeros(m, 1)  # indexing it refuses a row that is out of range
            return (zeros if index is None else zeros.index_select(0, index)).repeat(1, n)
        W = self._stored(self.W if index is None else self.W.index_select(0, index))
        offset = None if self.offset is None else self._stored(self.offset)
        if self._causal and index is None:
            index = torch.arange(m, device=W.device)
        causal_rows = index if self._causal else None
        # An entry can be a small difference of large terms.
        with linalg.without_autocast(W.device):
            product = W @ self._stored(self.H)
        return factor_rows(self.form, product, offset, causal_rows)

    def _zeros(self, *shape: int) -> Tensor:
        return self.layout.new_zeros(shape, dtype=self._working_dtype)

    @property
    def _working_dtype(self) -> torch.dtype:
        return (
            self.dtype if self._dtype is None else torch.promote_types(self._dtype, torch.float32)
        )

    def _stored(self, parameter: Tensor) -> Tensor:
        """The parameter as it will be saved, so that a loaded copy gives equal outputs."""
        if self._rounds(parameter):
            parameter = parameter + (_halved(parameter).to(parameter.dtype) - parameter).detach()
        return parameter.to(self._working_dtype)

    def _rounds(self, parameter: Tensor) -> bool:
        return bool(self._half) and parameter.element_size() > 2

    def _finished(self, matrix: Tensor) -> Tensor:
        if self._exponent:
            matrix = matrix * 2.0**self._exponent
        return matrix if self._dtype is None else matrix.to(self._dtype)

    def _places(self) -> Tensor:
        assert self.places is not None
        return decode_places(self.places, self.remainder, self.shape[0] * self.shape[1])

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, parameter in self.named_parameters():
            if self._rounds(parameter) and not keep_vars:
                destination[prefix + name] = _halved(parameter.detach())

    def _check(self, state: Mapping[str, Tensor]) -> None:
        (m, n), rank, count = self.shape, self.rank, self.remainder
        shapes: dict[str, tuple[int, ...]] = {"layout": (0, *self.layout.shape[1:])}
        if self.form != "sparse":
            shapes.update(W=(m, rank), H=(rank, n))
        if self.form in _ACTIVATIONS:
            shapes.update(offset=())
        if count:
            shapes.update(values=(count,), places=(coded_bytes(count, m * n),))
        if {name: tuple(value.shape) for name, value in state.items()} != shapes:
            raise ValueError(f"the tensors {sorted(state)} do not make a {self.form} matrix")
        if abs(self._exponent) > 1023 or not all(p.isfinite().all() for p in self.parameters()):
            raise ValueError("the packed matrix holds NaN or infinity")
        if count:
            places = self._places()
            if places[0] < 0 or places[-1] >= m * n or (places.diff() <= 0).any():
                raise ValueError("the remainder's places are out of order")


class PackedStack(nn.Module):
    """A (..., m, n) stack of packed matrices. ``stack[i, j]`` is one of them."""

    def __init__(self, matrices: Sequence[PackedMatrix], batch_shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = (*batch_shape, *matrices[0].shape)
        self.dtype = matrices[0].dtype
        if len(matrices) != math.prod(batch_shape) or len({m.shape for m in matrices}) > 1:
            raise ValueError(f"these {len(matrices)} matrices do not make a {self.shape} stack")
        self.matrices = nn.ModuleList(matrices)

    @property
    def nbytes(self) -> int:
        """The bytes of ``state_dict``."""
        return state_bytes(self)

    def forward(self) -> Tensor:
        """The stack, as a dense (..., m, n) tensor."""
        return torch.stack([matrix() for matrix in self.matrices]).view(self.shape)

    def __getitem__(self, index: int | tuple[int, ...]) -> PackedMatrix:
        numbers = torch.arange(len(self.matrices), device="cpu").view(self.shape[:-2])[index]
        if numbers.ndim:
            raise IndexError(f"A {self.shape} stack takes {len(self.shape) - 2} integer indices.")
        matrix = self.matrices[int(numbers)]
        assert isinstance(matrix, PackedMatrix)
        return matrix


def _halved(tensor: Tensor) -> Tensor:
    return tensor.clamp(-_LARGEST_HALF, _LARGEST_HALF).half()

"""Modules that hold packed matrices. ``storage/parts.py`` says what the parts stand for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .. import linalg
from ..kernels.reconstruction import Tile
from .operator import MatrixModule
from .stack import Stack
from .storage.bits import is_traced
from .storage.parts import Parts
from .storage.product import fused_rows
from .storage.read_only import read_only
from .storage.state import TRAINABLE, Layout, check_state, to_parts, to_state
from .storage.threshold import revivable
from .storage.tiled import Linear, Transposed, applied, tiles_of
from .storage.values import Coded

_LARGEST_HALF = 65504.0


def state_bytes(module: nn.Module) -> int:
    return sum(tensor.nbytes for tensor in module.state_dict().values())


def tensors_under(prefix: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """One module's share of a ``state_dict``."""
    return {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}


class PackedMatrix(MatrixModule):
    """An (m, n) matrix as factors through a link, plus a remainder. Either may be missing.

    ``pack`` makes one, and each NMD layer holds one. Numbers that are kept as floats are
    parameters. Numbers in fewer bits are fixed codes, and only their scales are parameters.

    Args:
        state: The ``state_dict`` of another.
        dtype: That of the matrix that it gives.
        trainable: Whether its parameters are held in that dtype and need gradients.

    Attributes:
        shape: (m, n).
        form: The link: "relu", "signed", "softmax" or "low rank". Without factors it is "rounded"
            if the remainder has every entry, and else "sparse".
        offset: Scalar parameter of a nonlinear link, or None.
        places: The sparse remainder's indices where they are in the Elias-Fano code, or None.
        layout: An empty tensor whose shape describes the form.
    """

    offset: nn.Parameter | None
    places: Tensor | None
    layout: Tensor
    _leak = 0.0  # a layer's

    def __init__(self, state: Mapping[str, Tensor], dtype: torch.dtype, trainable: bool) -> None:
        super().__init__()
        self._dtype = None if trainable else dtype
        self._hold(state, dtype if trainable else None, trainable)

    @classmethod
    def _from_parts(
        cls, parts: Parts, dtype: torch.dtype, device: torch.device, *, trainable: bool
    ) -> PackedMatrix:
        return cls(to_state(parts, not trainable, device), dtype, trainable)

    @property
    def W(self) -> Tensor | None:
        """The (m, r) factor: a parameter, a read-only copy if it is coded, or None."""
        return self._numbers("W", lambda parts, dtype: parts.factors(dtype)[0])

    @property
    def H(self) -> Tensor | None:
        """The (r, n) factor, in the same way."""
        return self._numbers("H", lambda parts, dtype: parts.factors(dtype)[1])

    @property
    def values(self) -> Tensor | None:
        """The sparse remainder's entries, in the same way. Their indices are fixed."""
        return self._numbers("values", Parts.listed)

    @property
    def rank(self) -> int:
        """The width of its factors; 0 if it has none."""
        return self._held().rank

    @property
    def dtype(self) -> torch.dtype:
        """That of the matrix that it gives."""
        if self._dtype is not None:
            return self._dtype
        for parameter in self._parameters.values():
            if parameter is not None:
                return parameter.dtype
        return torch.float32

    @property
    def remainder(self) -> int:
        """The number of entries in the sparse remainder."""
        return self._held().entries

    @property
    def nbytes(self) -> int:
        """The bytes of ``state_dict``, with any unrounded copies counted as their codes."""
        return self._held().nbytes if self._is_unrounded else state_bytes(self)

    def forward(self) -> Tensor:
        """The matrix, as a dense (m, n) tensor."""
        like = self._like()
        if not torch.compiler.is_compiling():
            way_out = "Take a few rows at a time with packed.rows(index)."
            linalg.check_dense_fits(*self.shape, like, way_out)
        return self._parts().dense(like).to(self.dtype)

    def rows(self, index: Tensor | Sequence[int] | int) -> Tensor:
        """``packed()[index]`` for an index of any shape (…), computing only those rows: (…, n)."""
        if not isinstance(index, Tensor):
            index = torch.as_tensor(index, device=self.layout.device)
        return self._onloaded(self._rows, index)

    def _rows(self, index: Tensor) -> Tensor:
        if (fused := fused_rows(self, index)) is not None:
            return fused
        index = index.to(self.layout.device, torch.long)
        (m, n), flat = self.shape, index.flatten()
        flat = flat.where(flat >= 0, flat + m)
        # Selecting from as many zeros refuses a row that is out of range.
        flat = flat + flat.new_zeros(1).expand(m).index_select(0, flat)
        return self._parts().rows(flat, self._like()).to(self.dtype).view(*index.shape, n)

    def describe(self) -> str:
        """The form in a few words, such as "relu 4 in 7 bits + sparse 5210 in 5 bits"."""
        return self._held().describe()

    def extra_repr(self) -> str:
        return f"shape={self.shape}, {self.describe()}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._layout = Layout.of(self._buffers)

    # What layers compute with.

    def _onloaded(self, compute: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """``compute(x)``, within the hook with which accelerate wraps ``forward``, if it does."""
        if (hook := self.__dict__.get("_hf_hook")) is not None:
            (x,), _ = hook.pre_forward(self, x)
        try:
            if self._buffers["layout"].is_meta and not x.is_meta:  # type: ignore[union-attr]
                raise RuntimeError(
                    "This packed matrix is on the meta device, and has no values; load it first."
                )
            return compute(x)
        finally:
            if hook is not None:
                hook.post_forward(self, x)

    def _like(self) -> Tensor:
        """An empty tensor of the dtype in which it computes."""
        return self.layout.new_empty(0, dtype=torch.promote_types(self.dtype, torch.float32))

    def _held(self) -> Parts:
        return to_parts(self._layout, {**self._buffers, **self._parameters})

    def _parts(self) -> Parts:
        """As they will be saved, so that a loaded copy gives equal outputs."""
        parts = self._held()
        if self._layout.half and self._dtype is None:
            parts = parts.with_floats(lambda t: t + (_halved(t).to(t) - t).detach())
        if parts.form == "signed" and parts.offset is not None:
            parts = parts._replace(offset=revivable(parts.offset), leak=self._leak)
        return parts

    def _outline(self) -> tuple[tuple[int, int], torch.dtype, torch.device]:
        return self.shape, self.dtype, self.layout.device

    def _tiles(self) -> Iterator[Tile]:
        return tiles_of(self)

    def _times(self, V: Tensor, transposed: bool) -> Tensor:
        return applied(self, Transposed() if transposed else Linear(), V.T).T

    def _numbers(self, name: str, decode: Callable[[Parts, torch.dtype], Tensor]) -> Tensor | None:
        if name not in self._layout.coded:
            return self._parameters[name]
        return read_only(decode(self._held(), self._like().dtype))

    # Training every number: an unrounded copy takes the place of the codes.

    _saves_codes = False  # whether ``state_dict`` has the codes of those copies in their place

    @property
    def _is_unrounded(self) -> bool:
        return any(name.endswith("_unrounded") for name in self._parameters)

    def _unround(self) -> None:
        for name in self._layout.coded if not self._is_unrounded else ():
            coded: Coded = getattr(self._held(), name)
            with linalg.exact_arithmetic(self.layout.device):
                values = coded.decoded(self._like().dtype).to(self.dtype)
            self._parameters[f"{name}_unrounded"] = nn.Parameter(values, coded.scale.requires_grad)
            del self._buffers[f"{name}_codes"]

    def _round(self) -> None:
        for name, codes in self._codes().items():
            del self._parameters[f"{name}_unrounded"]
            self._buffers[f"{name}_codes"] = codes

    def _codes(self) -> dict[str, Tensor | None]:
        parts = {name: getattr(self._held(), name) for name in self._layout.coded}
        with linalg.exact_arithmetic(self.layout.device):
            return {
                name: part.rounding(part.unrounded.to(self._like().dtype)).codes
                for name, part in parts.items()
                if part.unrounded is not None
            }

    # The module's protocol.

    def _hold(self, state: Mapping[str, Tensor], dtype: torch.dtype | None, trains: bool) -> None:
        with torch.inference_mode(False), torch.no_grad():
            # Integers are never cast: a damaged file must not pass for a whole one.
            copies = {
                name: value.detach()
                .to(dtype if name in TRAINABLE else None, copy=True)
                .contiguous()
                for name, value in state.items()
            }
            check_state(copies)
            self._layout = Layout.of(copies)
            self.shape, self.form = self._layout.shape, self._layout.form
            floats = {k: nn.Parameter(copies[k], trains) for k in TRAINABLE if k in copies}
        self._parameters.clear()
        self._parameters.update(dict.fromkeys(("W", "H", "offset", "values")) | floats)
        self._buffers.clear()
        self._buffers.update(
            {"places": None} | {k: v for k, v in copies.items() if k not in floats}
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Codes and their tables follow a change of device, but never one of dtype."""
        fixed = {name: buffer for name, buffer in self._buffers.items() if buffer is not None}
        self._buffers.update(dict.fromkeys(fixed))
        try:
            super()._apply(fn, recurse)  # type: ignore[no-untyped-call]
            for name, buffer in fixed.items():
                probe = fn(buffer.new_empty(0))
                fixed[name] = fn(buffer) if probe.dtype == buffer.dtype else buffer.to(probe.device)
        finally:
            self._buffers.update(fixed)
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        is_halved = self._layout.half and self._dtype is None and self.dtype.itemsize > 2
        is_rounded = self._saves_codes and self._is_unrounded
        if keep_vars or is_traced() or not (is_halved or is_rounded):
            return
        stored: dict[str, Any] = {f"{name}_codes": codes for name, codes in self._codes().items()}
        for name, parameter in self.named_parameters():
            if name.endswith("_unrounded"):
                del destination[prefix + name]
            else:
                stored[name] = _halved(parameter.detach()) if is_halved else parameter.detach()
        # These are copies, and a write to one would be lost; an inference tensor refuses it.
        with torch.inference_mode():
            destination.update({prefix + name: t.clone() for name, t in stored.items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        """A whole matrix of this shape loads, whatever its form."""
        state = tensors_under(prefix, state_dict)
        assign = local_metadata.get("assign_to_params_buffers", False)
        if "layout" not in state or state["layout"].shape[1:3] != self.shape:
            lists = missing_keys, unexpected_keys, error_msgs
            return super()._load_from_state_dict(state_dict, prefix, local_metadata, strict, *lists)
        floats = [tensor.dtype for name, tensor in state.items() if name in TRAINABLE]
        try:
            takes_dtype = assign and floats and not Layout.of(state).half and self._dtype is None
            dtype = floats[0] if takes_dtype else self.dtype
            loaded = PackedMatrix(state, dtype, trainable=self._dtype is None)
        except (ValueError, LookupError) as cause:
            return error_msgs.append(f"{prefix.rstrip('.')} is no whole packed matrix: {cause}")
        loaded._unround() if self._is_unrounded else loaded._round()
        new, old = (matrix.state_dict(keep_vars=True) for matrix in (loaded, self))
        is_alike = {k: v.shape for k, v in new.items()} == {k: v.shape for k, v in old.items()}
        if assign or not is_alike or self.layout.is_inference():  # whose writes leave no trace
            kept = {} if assign else dict(self.named_parameters())
            trains = any(parameter.requires_grad for parameter in self.parameters())
            device = (loaded if assign else self).layout.device
            self._hold({name: t.to(device) for name, t in new.items()}, None, trains)
            return self._reuse(kept)
        with torch.no_grad():  # the same parameters, so that optimizers go on with them
            for name, tensor in old.items():
                tensor.copy_(new[name])
        return None

    def _reuse(self, old: Mapping[str, nn.Parameter]) -> None:
        """Its numbers move into those parameters, so that optimizers go on with them."""
        new = dict(self.named_parameters())
        if len(old) == len(new):
            old = dict(zip(new, old.values(), strict=True))
        for name in old.keys() & new.keys():
            old[name].data, old[name].grad = new[name].data, None
            self._parameters[name] = old[name]


class PackedStack(Stack[PackedMatrix]):
    """A (..., m, n) stack of packed matrices. ``stack[i, j]`` is one of them.

    Args:
        matrices: All of one shape, in row-major order.
        batch_shape: The leading sizes.
    """

    def __init__(self, matrices: Sequence[PackedMatrix], batch_shape: Sequence[int]) -> None:
        super().__init__(matrices, batch_shape)
        self.dtype = matrices[0].dtype

    @property
    def nbytes(self) -> int:
        """The bytes of ``state_dict``."""
        return state_bytes(self)


def _halved(tensor: Tensor) -> Tensor:
    return tensor.clamp(-_LARGEST_HALF, _LARGEST_HALF).half()

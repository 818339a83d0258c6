"""Parts as named tensors, and back. docs/format.md describes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .indices import EliasFano, Gaps, Support, elias_fano_bytes
from .parts import FORMS, NUMBERS, SCALARS, WITH_OFFSET, Parts
from .values import Coded, Numbers

_EXPONENT_BIAS, _CODED_EXPONENT_BIAS = 1100, 128
_CODED_TENSORS = Coded._fields[Coded._fields.index("scale") :]
_GAP_TENSORS = tuple(f"gap_{name}" for name in Gaps._fields)

# A matrix has its parameters in this order, since an optimizer's state knows them by their places.
TRAINABLE = (
    *("W", "H", "offset", "values", "W_scale", "H_scale", "ceiling", "grid_scale", "values_scale"),
    *(f"{name}_unrounded" for name in NUMBERS),
)


class Layout(NamedTuple):
    """What the shapes of the empty ``layout`` tensors say. They take no bytes of data."""

    shape: tuple[int, int]
    form: str
    causal: bool
    half: bool  # whether floats are saved in float16, whatever they are in memory
    exponent: int
    unused: int
    coded: dict[str, tuple[tuple[int, int], int, int, int]]  # shape, width, group and exponent

    @classmethod
    def of(cls, state: Mapping[str, Any]) -> Layout:
        _, m, n, form, causal, half, exponent = state["layout"].shape
        coded = {}
        for name in NUMBERS:
            if f"{name}_layout" in state:
                _, rows, columns, width, group, power = state[f"{name}_layout"].shape
                coded[name] = (rows, columns), width, group, power - _CODED_EXPONENT_BIAS
        unused = state["values_unused"].shape[1] if "values_unused" in state else 0
        flags = bool(causal), bool(half)
        return cls((m, n), FORMS[form], *flags, exponent - _EXPONENT_BIAS, unused, coded)


def to_state(parts: Parts, half: bool, device: torch.device) -> dict[str, Tensor]:
    def layout(*sizes: int) -> Tensor:
        return torch.empty(0, *sizes, dtype=torch.uint8, device=device)

    form, exponent = FORMS.index(parts.form), parts.exponent + _EXPONENT_BIAS
    state: dict[str, Any] = {}
    for name in "W", "H", *SCALARS, "grid", "values":
        part = getattr(parts, name)
        if isinstance(part, Coded):
            state |= {f"{name}_{key}": getattr(part, key) for key in _CODED_TENSORS}
            power = part.exponent + _CODED_EXPONENT_BIAS
            state[f"{name}_layout"] = layout(*part.shape, part.width, part.group, power)
        else:
            state[name] = part
    if parts.support is not None:
        names = _GAP_TENSORS if isinstance(parts.support, Gaps) else ("places",)
        state.update(zip(names, parts.support, strict=True))
    state["values_unused"] = layout(parts.unused) if parts.unused else None
    state["layout"] = layout(*parts.shape, form, int(parts.causal), int(half), exponent)
    return {name: tensor for name, tensor in state.items() if tensor is not None}


def to_parts(layout: Layout, state: Mapping[str, Any]) -> Parts:
    def numbers(name: str) -> Any:
        if name not in layout.coded:
            return state.get(name)
        tensors: list[Any] = [state.get(f"{name}_{key}") for key in _CODED_TENSORS]
        return Coded(*layout.coded[name], *tensors)

    support: Support | None = None
    if state.get("places") is not None:
        support = EliasFano(state["places"])
    elif "gap_widths" in state:
        support = Gaps(*[state[name] for name in _GAP_TENSORS])
    W, H, grid, values = [numbers(name) for name in NUMBERS]
    held = W, H, state.get("offset"), grid, values, support
    described = layout.causal, layout.exponent, layout.unused
    return Parts(layout.shape, layout.form, *held, *described, state.get("ceiling"))


def check_state(state: Mapping[str, Tensor]) -> None:
    """Refuse tensors that make no matrix."""
    layout = Layout.of(state)
    if missing := [name for name in layout.coded if f"{name}_scale" not in state]:
        raise ValueError(f"{missing[0]} has no scale")
    parts = to_parts(layout, state)
    (m, n), rank, count = parts.shape, parts.rank, parts.entries
    has_factors = parts.form not in ("sparse", "rounded")
    wanted: list[tuple[Numbers | None, object]] = [
        (parts.W, has_factors and ((rank, m) if "W" in layout.coded else (m, rank))),
        (parts.H, has_factors and (rank, n)),
        (parts.offset, parts.form in WITH_OFFSET and ()),
        (parts.ceiling, parts.form == "relu" and "ceiling" in state and ()),
        (parts.grid, "grid" in layout.coded and (m, n)),
        (parts.values, count > 0 and layout.coded.get("values", [(count,)])[0]),
    ]
    found = {name: tensor.shape for name, tensor in state.items()}
    again = to_state(parts, layout.half, state["layout"].device)
    if (
        any((part is not None and tuple(part.shape)) != shape for part, shape in wanted)
        or found != {name: tensor.shape for name, tensor in again.items()}
        or (parts.unused and layout.coded.get("values", [(1,)])[0][0] == 1)
        or (parts.support is None) != (not count)
        or any(code.ndim != 1 or code.dtype != torch.uint8 for code in parts.support or ())
        or ("places" in state and len(state["places"]) != elias_fano_bytes(count, m * n))
    ):
        raise ValueError(f"the tensors {sorted(state)} do not make a {parts.form} matrix")
    for name in layout.coded:
        getattr(parts, name).check()
    if state["layout"].is_meta:
        return
    if abs(parts.exponent) > 1023 or not all(tensor.isfinite().all() for tensor in state.values()):
        raise ValueError("the packed matrix holds NaN or infinity")
    if count:
        indices = parts.indices()
        in_range = len(indices) == count and indices[0] >= 0 and indices[-1] < m * n
        if not in_range or (indices.diff() <= 0).any():
            raise ValueError("the remainder's indices are out of order")

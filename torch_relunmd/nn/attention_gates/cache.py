"""Keys and values that grow in place, with their codes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...native.attention import CODE_STEP

# A full store gets room for so many more tokens, and for one more in each so many that it holds.
_SPARE = 64


@dataclass(slots=True)
class Codes:
    """Those of the first ``count`` keys, as (batch, heads, rank, room) in int8."""

    array: Tensor
    count: int = 0

    @classmethod
    def for_keys(cls, keys: Tensor, rank: int) -> Codes:
        batch, heads, room, _ = keys.shape
        with torch.inference_mode(False):
            return cls(keys.new_empty((batch, heads, rank, room + CODE_STEP), dtype=torch.int8))


@dataclass(slots=True)
class _Store:
    keys: Tensor
    values: Tensor
    version: int = 0  # of the keys, after the last write that the codes know of
    codes: Codes | None = None
    made_by: object = None  # the gate's fingerprint
    given: Tensor | None = None  # the keys that attention got last

    def start_of(self, view: Tensor) -> int:
        return view.storage_offset() // self.keys.shape[3]

    def holds(self, keys: Tensor, values: Tensor) -> bool:
        """Whether they are the same run of its tokens."""
        start, count = self.start_of(keys), keys.shape[2]
        return _is_run(keys, self.keys, start, count) and _is_run(values, self.values, start, count)


class KeyValueCache:
    """One layer's past, for ``gated_attention``. A new token is written beside the others.

    Attributes:
        keys: (batch, heads, tokens, width), or None at first. Assign a slice to drop tokens, or
            any other tensor to replace them. Dropped tokens are overwritten by the next ones.
        values: The same.
    """

    keys: Any = None
    values: Any = None
    _store: _Store | None = None

    def __getstate__(self) -> dict[str, Any]:
        # So that a shallow copy does not append to the same memory.
        return {name: value for name, value in vars(self).items() if name != "_store"}

    def _append(self, key: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        keys, values, store = self.keys, self.values, self._store
        if keys is None or not keys.numel():
            keys, values = key[:, :, :0], value[:, :, :0]
        alike = keys.shape[:2] == key.shape[:2] and keys.dtype == key.dtype
        if torch.is_grad_enabled() or torch.compiler.is_compiling() or not alike:
            self.keys, self.values = torch.cat([keys, key], 2), torch.cat([values, value], 2)
            self._store = None
            return self.keys, self.values
        held, new = keys.shape[2], key.shape[2]
        start = store.start_of(keys) if store else 0
        if not (store and start + held + new <= store.keys.shape[2] and store.holds(keys, values)):
            room, start = held + new + _SPARE + held // _SPARE, 0
            store = self._store = _Store(_with_room(keys, room), _with_room(values, room))
        if store.codes:
            is_edited = store.keys._version != store.version
            store.codes.count = 0 if is_edited else min(store.codes.count, start + held)
        store.keys.narrow(2, start + held, new).copy_(key)
        store.values.narrow(2, start + held, new).copy_(value)
        store.version = store.keys._version
        self.keys = store.given = store.keys.narrow(2, start, held + new)
        self.values = store.values.narrow(2, start, held + new)
        return self.keys, self.values

    def _codes(self, keys: Tensor, rank: int, fingerprint: object) -> tuple[Tensor, int] | None:
        """If it has just given these keys, their codes and how many are valid; write the rest."""
        store = self._store
        if store is None or store.given is not keys:
            return None
        if store.codes is None or store.made_by != fingerprint:
            store.codes, store.made_by = Codes.for_keys(store.keys, rank), fingerprint
        codes, start = store.codes, store.start_of(keys)
        valid, codes.count = max(0, codes.count - start), start + keys.shape[2]
        return codes.array[..., start:] if start else codes.array, valid

    def _reordered(self, rows: Tensor) -> bool:
        """Take these rows of the batch, with their codes, if the store is up to date."""
        store = self._store
        if store is None or not store.holds(self.keys, self.values):
            return False
        rows, place = rows.to(store.keys.device), (2, store.start_of(self.keys), self.keys.shape[2])
        with torch.inference_mode(False), torch.no_grad():
            store.keys, store.values = (x.index_select(0, rows) for x in (store.keys, store.values))
            if store.codes:
                store.codes.array = store.codes.array.index_select(0, rows)
        store.version, store.given = store.keys._version, None
        self.keys, self.values = store.keys.narrow(*place), store.values.narrow(*place)
        return True


def _is_run(view: Tensor, whole: Tensor, start: int, count: int) -> bool:
    batch, heads, _, width = whole.shape
    place = view.shape, view.stride(), view.storage_offset()
    wanted = (batch, heads, count, width), whole.stride(), start * width
    return view._base is whole and place == wanted


def _with_room(held: Tensor, room: int) -> Tensor:
    batch, heads, count, width = held.shape
    with torch.inference_mode(False):  # so that it can be written to in any mode
        whole = held.new_empty((batch, heads, room, width))
    whole[:, :, :count] = held
    return whole

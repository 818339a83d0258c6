"""What a recorder keeps, and how it is read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..linalg import without_autocast
from ..models import PackedMatrix
from .records import Head, Layer, Records, deflated, inflated

Item = TypeVar("Item")


class Recording:
    """Packed attention maps and activations, by step and layer.

    The recorders are recordings, and ``load`` gives one. A ``step`` is one of ``steps``, a
    ``layer`` is a name or a position in ``layers``, and a ``sample`` is a position in the batch.

    Args:
        records: What a recorder stored.
        device: Where the maps are put as they are read.
    """

    _device: torch.device | str = "cpu"

    def __init__(self, records: Records, device: torch.device | str = "cpu") -> None:
        self._records, self._device = records, device

    @property
    def steps(self) -> list[int]:
        """The steps that were recorded."""
        return list(self._read())

    @property
    def layers(self) -> list[str]:
        """The names of the recorded layers, in the order in which they ran."""
        return list(self._names())

    @property
    def nbytes(self) -> int:
        """The bytes of all the maps."""
        layers = (layer for step in self._read().values() for layer in step.values())
        return sum(len(head.data) for layer in layers for heads in layer.maps for head in heads)

    def get(
        self, step: int, layer: str | int, head: int | None = None, *, sample: int = 0
    ) -> Tensor:
        """The (queries, keys) map of that ``step``, ``layer``, ``head`` and ``sample``.

        Without a head, those of all heads are stacked. An activation is one head.
        """
        heads = _pick(self._layer(step, layer).maps, sample, "sample")
        return self._dense(heads) if head is None else self._dense([_pick(heads, head, "head")])[0]

    def packed(self, step: int, layer: str | int, head: int, *, sample: int = 0) -> PackedMatrix:
        """The map of that ``step``, ``layer``, ``head`` and ``sample``, as ``save`` takes it."""
        heads = _pick(self._layer(step, layer).maps, sample, "sample")
        return _pick(heads, head, "head").matrix().to(self._device)

    def tokens(self, step: int, layer: str | int | None = None, *, sample: int = 0) -> Any:
        """The tokens that were the queries of a ``step``'s ``sample``, or None if none were seen.

        They are texts if the recorder had a tokenizer, and else ids. Name a ``layer`` where layers
        read different sequences, as an encoder and its decoder do.
        """
        found = self._step(step).values() if layer is None else [self._layer(step, layer)]
        tokens = next((recorded.tokens for recorded in found if recorded.tokens), None)
        return tokens and list(_pick(tokens, sample, "sample"))

    def attentions(
        self, step: int, *, layers: Iterable[str | int] | None = None, sample: int | None = None
    ) -> tuple[Tensor, ...]:
        """A ``step``'s (samples, heads, queries, keys) maps by layer, as transformers has them.

        Args:
            layers: The default is all attention, and no activations.
            sample: Keep only this one, as bertviz needs.
        """
        return tuple(self._attentions(step, layers, sample))

    def rollout(
        self, step: int, *, layers: Iterable[str | int] | None = None, sample: int | None = None
    ) -> Tensor:
        """(samples, tokens, tokens): how much of each input a token holds after a ``step``.

        It multiplies the layers' maps, each averaged over its heads and then with the identity,
        for the residual connection (Abnar and Zuidema, 2020). ``layers`` and ``sample`` are as in
        ``attentions``.
        """
        flow: Any = None
        for maps in self._attentions(step, layers, sample):
            samples, _, queries, keys = maps.shape
            if queries != keys or (flow is not None and flow.shape != (samples, keys, keys)):
                raise ValueError(
                    f"A rollout needs one sequence that attends to itself, but step {step} has "
                    f"{queries}×{keys} maps; take a step without a cache, or choose with layers=."
                )
            mixed = maps.mean(1) + torch.eye(keys, dtype=maps.dtype, device=maps.device)
            mixed /= mixed.sum(2, keepdim=True)
            with without_autocast(maps.device):
                flow = mixed if flow is None else mixed @ flow
        result: Tensor = flow
        return result

    def __getstate__(self) -> dict[str, Any]:
        records = self._read()
        return vars(self) | {
            "_records": deflated(records) if isinstance(records, dict) else records
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(records := state["_records"], bytes):
            self._records = inflated(records)
        elif isinstance(records, dict):  # pickles of formats 1 and 2 hold the matrices themselves
            self._records = {
                step: {
                    name: Layer([[*map(Head.of, heads)] for heads in maps])
                    for name, maps in layers.items()
                }
                for step, layers in records.items()
            }

    def _read(self) -> Records:
        return self._records

    def _names(self) -> Iterator[str]:
        """Lazily, since the steps may be on disk."""
        seen: set[str] = set()
        for layers in self._read().values():
            yield from [name for name in layers if name not in seen]
            seen.update(layers)

    def _step(self, step: int) -> dict[str, Layer]:
        if step not in self._read():
            raise KeyError(f"Step {step} was not recorded; these were: {self.steps}.")
        return self._records[step]

    def _name(self, layer: str | int) -> str:
        if isinstance(layer, str):
            return layer
        return _pick(list(islice(self._names(), layer + 1 if layer >= 0 else None)), layer, "layer")

    def _layer(self, step: int, layer: str | int) -> Layer:
        recorded, name = self._step(step), self._name(layer)
        # torch.compile adds a part to the names, which the caller may leave out.
        layers = {key.replace("_orig_mod.", ""): maps for key, maps in recorded.items()} | recorded
        if name not in layers:
            raise KeyError(f"Step {step} has no {name!r}; it has {list(recorded)}.")
        return layers[name]

    def _attentions(
        self, step: int, layers: Iterable[str | int] | None, sample: int | None
    ) -> Iterator[Tensor]:
        if layers is None:
            layers = [name for name, layer in self._step(step).items() if layer.attends]
        chosen = [layers] if isinstance(layers, str | int) else list(layers)
        if not chosen:
            raise ValueError(
                f"There is no attention to give for step {step}; read activations with get."
            )
        for maps in (self._layer(step, layer).maps for layer in chosen):
            samples = maps if sample is None else [_pick(maps, sample, "sample")]
            yield torch.stack([self._dense(heads) for heads in samples])

    def _dense(self, heads: list[Head]) -> Tensor:
        return torch.stack([head.matrix()() for head in heads]).to(self._device)


def _pick(items: list[Item], index: int, what: str) -> Item:
    if not -len(items) <= index < len(items):
        raise IndexError(f"There is no {what} {index}; {len(items)} were recorded.")
    return items[index]

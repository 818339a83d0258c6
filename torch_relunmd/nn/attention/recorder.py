"""Capture attention maps and ReLU activations, and keep them packed."""

from __future__ import annotations

from collections import Counter
from contextlib import ExitStack
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from ... import checks
from ...models import PackedMatrix
from ...packing import pack
from ..selectors import Selection, read_selection
from .layout import Attention
from .networks import made_visible
from .watcher import Layers, Watcher, chosen_layers

Item = TypeVar("Item")
Records = dict[int, dict[str, list[list[PackedMatrix]]]]  # by step, layer, sample and head


class Recordings:
    """Packed matrices, read back by step, layer and head."""

    def __init__(self, layers: Selection | None, nbytes: int, samples: int, effort: float) -> None:
        self._selectors = None if layers is None else read_selection(layers, "layers")
        self._nbytes = checks.whole_number(nbytes, "nbytes", 8)
        self._samples = checks.whole_number(samples, "samples", 1)
        self._effort = checks.real_number(effort, "effort", 0)
        self._records: Records = {}

    @property
    def steps(self) -> list[int]:
        """The steps that were recorded."""
        return list(self._read())

    @property
    def layers(self) -> list[str]:
        """The names of the recorded layers, in the order in which they ran."""
        return list({name: None for layers in self._read().values() for name in layers})

    @property
    def nbytes(self) -> int:
        """The bytes of all that is recorded."""
        layers = (layer for step in self._read().values() for layer in step.values())
        return sum(head.nbytes for layer in layers for heads in layer for head in heads)

    def get(
        self, step: int, layer: str | int, head: int | None = None, *, sample: int = 0
    ) -> Tensor:
        """One head's (queries, keys) map, or all heads' stacked. An activation is one head.

        ``step`` is one of ``steps``, ``layer`` is a name or a position in ``layers``, and
        ``sample`` is a position in the batch.
        """
        if head is None:
            return torch.stack([packed() for packed in self._heads(step, layer, sample)])
        matrix: Tensor = self.packed(step, layer, head, sample=sample)()
        return matrix

    def packed(self, step: int, layer: str | int, head: int, *, sample: int = 0) -> PackedMatrix:
        """The map of that ``step``, ``layer``, ``head`` and ``sample``, as ``save`` takes it."""
        return _pick(self._heads(step, layer, sample), head, "head")

    def _heads(self, step: int, layer: str | int, sample: int) -> list[PackedMatrix]:
        if step not in self._read():
            raise KeyError(f"Step {step} was not recorded; these were: {self.steps}.")
        name = layer if isinstance(layer, str) else _pick(self.layers, layer, "layer")
        recorded = self._records[step]
        # torch.compile adds a part to the names, which the caller may leave out.
        layers = {key.replace("_orig_mod.", ""): maps for key, maps in recorded.items()} | recorded
        if name not in layers:
            raise KeyError(f"Step {step} has no {name!r}; it has {list(recorded)}.")
        return _pick(layers[name], sample, "sample")

    def _read(self) -> Records:
        return self._records

    def _store(self, step: int, layers: Layers) -> None:
        calls = Counter(name.partition("#")[0] for name in self._records.get(step, ()))
        for name, maps in layers:
            calls[name] += 1
            key = name if calls[name] == 1 else f"{name}#{calls[name]}"
            self._records.setdefault(step, {})[key] = maps

    def _packed(self, name: str, attention: Attention) -> list[list[PackedMatrix]]:
        # Checkpointing counts the tensors that are saved, so it must not see a solver's.
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
            try:
                samples = attention.maps(self._samples)
                return [list(map(self._packed_head, heads)) for heads in samples]
            except ValueError as cause:
                raise ValueError(f"{name or 'The network'} cannot be recorded: {cause}") from cause

    def _packed_head(self, matrix: Tensor) -> PackedMatrix:
        packed = pack(matrix, self._nbytes, effort=self._effort)
        assert isinstance(packed, PackedMatrix)
        return packed.cpu()


class AttentionRecorder(Recordings):
    """A context manager that records what ``net`` computes; each call of ``net`` is a step.

    It finds torch's attention functions and a hand-written softmax(QKᵀ)V, and keeps their weights
    before dropout. Attention whose maps it cannot tell raises a ValueError.

    Args:
        layers: Names, patterns or classes of modules: attention, or any other that returns one
            tensor, such as a ReLU. The default is all attention. A layer that runs again within
            a step is recorded as "name#2", and so on.
        nbytes: For each head's map, or each activation matrix.
        samples: How many sequences or images of each batch to keep. A 2-D activation is one.
        effort: As in ``pack``.
    """

    def __init__(
        self,
        net: nn.Module,
        layers: Selection | None = None,
        *,
        nbytes: int = 32768,
        samples: int = 1,
        effort: float = 1.0,
    ) -> None:
        super().__init__(layers, nbytes, samples, effort)
        chosen_layers(net, self._selectors)
        self._net, self._calls, self._undo = net, 0, ExitStack()

    def __enter__(self) -> Self:
        parts: dict[nn.Module | None, int] = {}
        latest = -1

        def keep(module: nn.Module | None, layers: Layers) -> None:
            nonlocal latest
            if module is self._net:
                # A part that ran just before, such as an encoder, belongs to this step.
                self._calls += any(name in self._records.get(self._calls, ()) for name, _ in layers)
                self._store(self._calls, layers)
                self._calls, latest = self._calls + 1, -1
            elif layers:
                # A wrapper may call parts of the network. A step ends when they start over.
                position = parts.setdefault(module, len(parts))
                self._calls, latest = self._calls + (position <= latest), position
                self._store(self._calls, layers)

        def finish(failure: object, *_: object) -> None:
            self._calls += latest >= 0
            if failure is None:
                watcher.report(any_records=bool(self._records))

        watcher = Watcher(self._net, self._selectors, self._packed, keep)
        with ExitStack() as undo:
            undo.push(finish)
            undo.enter_context(made_visible(self._net))
            undo.enter_context(watcher.tracer.watching())
            self._undo.push(undo.pop_all())
        return self

    def __exit__(self, *exception: Any) -> None:
        self._undo.__exit__(*exception)


def _pick(items: list[Item], index: int, what: str) -> Item:
    if not -len(items) <= index < len(items):
        raise IndexError(f"There is no {what} {index}; {len(items)} were recorded.")
    return items[index]

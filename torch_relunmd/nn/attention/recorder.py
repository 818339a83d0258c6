"""Capture attention maps and ReLU activations, and keep them packed."""

from __future__ import annotations

import os
from collections import Counter
from contextlib import ExitStack
from typing import Any, Self

import torch
from torch import Tensor, nn

from ... import checks
from ...io.recording import Recording
from ...io.records import Folder, Head, Layer
from ...packing import pack
from ...packing.quick import quickly_packed
from ..selectors import Selection, read_selection
from .layout import Attention
from .networks import made_visible
from .watcher import Layers, Watcher, chosen_layers


class Recorder(Recording):
    """Packs what a ``Watcher`` finds, and keeps it."""

    _tokenizer: Any = None

    def __init__(
        self,
        layers: Selection | None,
        nbytes: int,
        samples: int,
        effort: float | None,
        tokenizer: Any,
        folder: str | os.PathLike[str] | None,
    ) -> None:
        super().__init__({} if folder is None else Folder(folder))
        self._selectors = None if layers is None else read_selection(layers, "layers")
        self._nbytes = checks.whole_number(nbytes, "nbytes", 8)
        self._samples = checks.whole_number(samples, "samples", 1)
        self._effort = None if effort is None else checks.real_number(effort, "effort", 0)
        self._tokenizer = getattr(tokenizer, "convert_ids_to_tokens", tokenizer)
        if not (tokenizer is None or callable(self._tokenizer)):
            raise TypeError(
                "tokenizer must be one of transformers, or a function from a list of ids to a list "
                f"of texts, not a {type(tokenizer).__name__}."
            )
        if isinstance(self._records, Folder):  # so that it fails before the work
            self._records.path.mkdir(parents=True, exist_ok=True)

    def _store(self, step: int, layers: Layers, afresh: bool = False) -> None:
        kept = {} if afresh else dict(self._records.get(step, {}))
        calls = Counter(name.partition("#")[0] for name in kept)
        for name, layer in layers:
            calls[name] += 1
            kept[name if calls[name] == 1 else f"{name}#{calls[name]}"] = layer
        if layers:
            self._records[step] = kept

    def _packed(self, name: str, attention: Attention) -> Layer:
        # Checkpointing counts the tensors that are saved, so it must not see a solver's.
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
            try:
                maps = [[*map(self._packed_head, heads)] for heads in attention.maps(self._samples)]
            except ValueError as cause:
                raise ValueError(f"{name or 'The network'} cannot be recorded: {cause}") from cause
        tokens: Any = attention.tokens(self._samples)
        if tokens and self._tokenizer is not None:
            tokens = [[*map(str, self._tokenizer(ids))] for ids in tokens]
        return Layer(maps, attention.attends, tokens)

    def _packed_head(self, matrix: Tensor) -> Head:
        packed: Any = quickly_packed(matrix, self._nbytes) if self._effort is None else None
        if packed is None:
            packed = pack(matrix, self._nbytes, effort=1 if self._effort is None else self._effort)
        return Head.of(packed)


class AttentionRecorder(Recorder):
    """A context manager that records what ``net`` computes; each call of ``net`` is a step.

    It finds torch's attention functions and a hand-written softmax(QKᵀ)V, and keeps their weights
    before dropout. Attention whose maps it cannot tell raises a ValueError. Read it as an
    ``io.Recording``, or ``save`` it.

    Args:
        layers: Names, patterns or classes of modules: attention, or any other that returns one
            tensor, such as a ReLU. The default is all attention. A layer that runs again within
            a step is recorded as "name#2", and so on.
        nbytes: For each head's map, or each activation matrix.
        samples: How many sequences or images of each batch to keep. A 2-D activation is one.
        effort: As in ``pack``, whose search lowers the error by a fifth at 1, in six times the
            time. By default attention is packed without a search, and activations at 1.
        tokenizer: One of transformers, or a function from a list of ids to a list of texts.
            Without it, ``tokens`` gives ids.
        folder: Each step is written there as it ends, after any steps that are there already, and
            is not kept in memory. ``load`` opens the folder.
    """

    def __init__(
        self,
        net: nn.Module,
        layers: Selection | None = None,
        *,
        nbytes: int = 32768,
        samples: int = 1,
        effort: float | None = None,
        tokenizer: Any = None,
        folder: str | os.PathLike[str] | None = None,
    ) -> None:
        chosen_layers(net, None if layers is None else (layers := read_selection(layers, "layers")))
        super().__init__(layers, nbytes, samples, effort, tokenizer, folder)
        self._net, self._calls, self._undo = net, 0, ExitStack()

    def __enter__(self) -> Self:
        if self._net is None:
            raise ValueError(
                "A copy of a recorder can be read, but has no network; make a new one."
            )
        self._calls = max(self._calls, max(self._records, default=-1) + 1)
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

    def __getstate__(self) -> dict[str, Any]:
        """Once it has recorded, a copy is wanted for its records, which the network would dwarf."""
        tools = {"_net": None, "_tokenizer": None} if self._records else {}
        return super().__getstate__() | tools | {"_undo": ExitStack()}

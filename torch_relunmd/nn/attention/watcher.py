"""Give each attention or activation that a network computes its layer's name."""

from __future__ import annotations

import os
import re
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from ...io.records import Layer
from ..selectors import Selector, check_network, matching
from ..trace import Call, Listener, Operation, Tracer, is_torchs_own
from .layout import Attention, batch_sizes
from .networks import Unchanged, refuse_scripts
from .operations import AttentionFinder, Build, aside

Layers: TypeAlias = list[tuple[str, Layer]]

_ATTENTION_NAME = re.compile(r"(att|attn|attention)$", re.IGNORECASE)
_WHAT_IS_SEEN = (
    "The recorder sees torch's attention functions, and a softmax of a matrix product that then "
    "multiplies values. To record activations instead, name their modules with layers=."
)
_UNSEEN = "no softmax of queries and keys was seen to weigh values in it"


def chosen_layers(net: nn.Module, selectors: Iterable[Selector] | None) -> set[nn.Module] | None:
    """The selected modules, or None for all attention. Raises if nothing could be recorded."""
    check_network(net)
    chosen = None
    if selectors is not None:
        chosen = set(matching(net, selectors, lambda module: True, inside=False).values())
    refuse_scripts(net, chosen)
    plain = (is_torchs_own(module) and not _is_attention(module) for module in net.modules())
    if chosen is None and all(plain):
        raise ValueError(
            "No layer matches, since the network has no attention. To record activations, name "
            "their layers, as in layers=nn.ReLU."
        )
    return chosen


class Watcher:
    """Hands ``keep`` what each outermost call of a module of ``net`` computed, once it succeeds.

    Args:
        pack: Takes a layer's name and its attention, and gives the maps as they are kept.

    Attributes:
        tracer: Its ``watching`` turns the recording on.
    """

    def __init__(
        self,
        net: nn.Module,
        selectors: Iterable[Selector] | None,
        pack: Callable[[str, Attention], Layer],
        keep: Callable[[nn.Module | None, Layers], None],
    ) -> None:
        chosen = chosen_layers(net, selectors)
        self.net, self.pack, self.keep, self.by_default = net, pack, keep, chosen is None
        # Attention within these is recorded when they return.
        self.collectors = _innermost_attention(net) if chosen is None else chosen
        self.tracer = Tracer(net, self.collectors, self._listeners)
        self.process = os.getpid()
        self.skipped: dict[str, None] = {}
        self.started = self.finished = False

    def _listeners(self) -> Sequence[Listener]:
        self.started, step = True, _Step(self)
        return Unchanged(self.tracer), step.finder, step

    def report(self, any_records: bool) -> None:
        """Say what was left out. Call it at the end."""
        skipped = ", ".join(name or "the network" for name in self.skipped)
        if any_records:
            if skipped:
                warnings.warn(
                    f"These layers were not recorded: {skipped}. {_WHAT_IS_SEEN}", stacklevel=3
                )
        elif self.finished and self.by_default:
            raise ValueError(
                f"No attention was found in {skipped or 'the network'}. {_WHAT_IS_SEEN}"
            )
        elif self.finished or not self.started:
            warnings.warn(
                "Nothing was recorded, since none of the layers was called in this process. Call "
                "the network itself: not a copy or an export of it, nor its forward method.",
                stacklevel=3,
            )


class _Step(Listener):
    """Collects what one outermost call leaves to record."""

    def __init__(self, watcher: Watcher) -> None:
        self._watcher, self.finder = watcher, AttentionFinder(watcher.net, self._note)
        self._found: defaultdict[Call, list[tuple[str, Attention]]] = defaultdict(list)
        self._with_attention: set[Call] = set()
        self._waiting: deque[tuple[str, Attention]] = deque()  # in order, until the first settles
        self._packed: Layers = []
        self._met_empty_input = False
        self._embedded: Tensor | None = None  # the first batch of ids that was looked up

    def before(self, operation: Operation) -> None:
        if self._embedded is None and operation.name == "embedding":
            self._embedded = next(
                (x for x in operation.tensors if _are_ids(x) and x.ndim == 2), None
            )

    def entered(self, call: Call) -> None:
        if os.getpid() != self._watcher.process:
            raise ValueError(
                "This process was forked from one that is recording, and its records would be "
                "lost. Open an AttentionRecorder in the process that calls the network."
            )

    def returned(self, call: Call, output: Any) -> None:
        watcher, outermost = self._watcher, call.caller is None
        found = self._found.pop(call, [])
        if 0 in _input_shape(call) and not found:
            self._met_empty_input = True
        elif found or call.module in watcher.collectors:
            with aside(torch.device("cpu")):
                for name, attention in self._named(call, found, output):
                    attention.ids = self._ids(call)
                    self._waiting.append((name, attention))
        elif watcher.by_default and self._hides_attention(call, output):
            watcher.skipped[call.name] = None
        while self._waiting and (outermost or self._waiting[0][1].settled):
            with aside(torch.device("cpu")):
                self._pack(*self._waiting.popleft())
        if outermost:
            watcher.finished |= not self._met_empty_input
            watcher.keep(call.module, self._packed)

    def _note(self, build: Build, began: Call, ended: Call) -> Attention | None:
        self._with_attention.update(ended.outwards())
        around = [call for call in ended.outwards() if call in began.outwards()]
        collectors = [call for call in around if call.module in self._watcher.collectors]
        if not (collectors or self._watcher.by_default):
            return None
        owner = around[0]
        attention = build(_input_shape(owner))
        for call in collectors or [owner]:
            self._found[call].append((owner.name, attention))
        return attention

    def _pack(self, name: str, attention: Attention) -> None:
        attention.settle()
        if attention.refusal is not None:
            raise _refusal(name, attention.refusal)
        if name not in attention.recorded_as:
            attention.recorded_as.add(name)
            self._packed.append((name, self._watcher.pack(name, attention)))

    def _ids(self, call: Call) -> Tensor | None:
        """What the nearest module around it was called with, if that looks like tokens."""
        given = (
            outer.kwargs.get("input_ids", next(iter(outer.args), None)) for outer in call.outwards()
        )
        ids = next(filter(_are_ids, given), self._embedded)
        # Where tokens may come before samples, a square batch does not show which are which.
        is_square = ids is not None and ids.shape[0] == ids.shape[-1] > 1 and ids.ndim == 2
        return None if is_square and not getattr(call.module, "batch_first", True) else ids

    def _hides_attention(self, call: Call, output: Any) -> bool:
        """Whether a module, named like attention, used its softmax in a way we cannot follow."""
        unfollowed = call in self.finder.with_softmax and call not in self._with_attention
        if not unfollowed or self.finder.softmax_behind(output):
            return False
        return any(map(_ATTENTION_NAME.search, (call.name, type(call.module).__name__)))

    def _named(
        self, call: Call, found: list[tuple[str, Attention]], output: Any
    ) -> list[tuple[str, Attention]]:
        """What a call leaves to record."""
        name, by_default = call.name, self._watcher.by_default
        one_tensor = isinstance(output, Tensor)
        attends = _is_attention(call.module) or any(owner == name for owner, _ in found)
        if found and (attends or not one_tensor or _ATTENTION_NAME.search(name)):
            inner_name = len(found) > 1 or (by_default and not name and one_tensor)
            return found if inner_name else [(name, found[0][1])]
        softmax = self.finder.softmax_behind(output)
        if softmax is not None and attends and output.ndim != 4 and by_default:
            return []  # its caller will apply the weights, and show their layout
        if one_tensor and (softmax is not None or not attends) and 2 <= output.ndim <= 4:
            if softmax is not None and by_default:
                softmax.used = True
            # A copy, since the network may go on to work in place.
            maps = output.detach().clone().to_dense()
            maps = maps[None] if maps.ndim == 2 else maps
            maps = maps[:, None] if maps.ndim == 3 else maps
            return [(name, Attention.of_maps(maps, attends=softmax is not None))]
        for item in reversed(output[1:] if isinstance(output, tuple) else ()):
            if _look_like_maps(item, _input_shape(call)):
                return [(name, Attention.of_maps(item.detach().clone()))]
        if call in self.finder.with_softmax:
            raise _refusal(name, "it does not apply its weights by one matrix product")
        if not by_default:
            tensor = "" if attends else ", and it returned no tensor of 2 to 4 dimensions"
            raise _refusal(name, _UNSEEN + tensor)
        self._watcher.skipped[name] = None
        return []


def _input_shape(call: Call) -> Sequence[int]:
    """That of the first tensor with two axes or more that a module was called with."""
    given = () if call.module is None else (*call.args, *call.kwargs.values())
    tensors = (x for x in given if isinstance(x, Tensor) and not x.is_nested)
    return next((x.shape for x in tensors if x.ndim > 1), ())


def _are_ids(given: Any) -> bool:
    is_whole = isinstance(given, Tensor) and given.dtype in (torch.int32, torch.int64)
    return is_whole and given.ndim in (1, 2) and not given.is_nested


def _is_attention(module: nn.Module | None) -> bool:
    return isinstance(module, nn.MultiheadAttention) or type(module).__name__.endswith("Attention")


def _innermost_attention(net: nn.Module) -> set[nn.Module]:
    """Some models wrap the module that has the maps in another of a like name."""
    found = filter(_is_attention, net.modules())
    return {module for module in found if sum(map(_is_attention, module.modules())) == 1}


def _look_like_maps(item: Any, inputs: Sequence[int]) -> bool:
    """Weights that a module returns, made without a softmax, as (samples, heads, queries, keys)."""
    if not isinstance(item, Tensor) or item.ndim != 4 or not item.is_floating_point():
        return False
    samples, heads, queries, _ = item.shape
    tokens_before_heads = heads in inputs[1:-1] and queries not in inputs[1:-1]
    in_order = samples in batch_sizes(inputs, queries) and not tokens_before_heads
    return in_order and not bool((item < 0).any())


def _refusal(name: str, reason: str) -> ValueError:
    return ValueError(
        f"The maps of {name or 'the network'} cannot be recorded, since {reason}. Choose other "
        "modules with layers=."
    )

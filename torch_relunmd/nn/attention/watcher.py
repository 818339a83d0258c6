"""Follow which modules are running, and give each attention or activation its layer's name."""

from __future__ import annotations

import os
import re
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.utils.module_tracker import ModuleTracker

from ...models import PackedMatrix
from ..selectors import Selector, matching, stand_in
from . import networks
from .layout import Attention, batch_sizes
from .operations import Operations, Softmax, aside

Layers: TypeAlias = list[tuple[str, list[list[PackedMatrix]]]]  # name, then by sample and head

_ATTENTION_NAME = re.compile(r"(att|attn|attention)$", re.IGNORECASE)
_WHAT_IS_SEEN = (
    "The recorder sees torch's attention functions, and a softmax of a matrix product that then "
    "multiplies values. To record activations instead, name their modules with layers=."
)
_UNSEEN = "no softmax of queries and keys was seen to weigh values in it"


@dataclass(eq=False)
class _Frame:
    """A call that has yet to return."""

    name: str
    module: nn.Module | None
    inputs: Sequence[int]
    collects: bool  # whether attention within it is recorded when it returns
    found: list[tuple[str, Attention]] = field(default_factory=list)
    saw_softmax: bool = False
    saw_attention: bool = False
    undo: ExitStack = field(default_factory=ExitStack)


class _Thread(threading.local):
    def __init__(self) -> None:
        self.frames: list[_Frame] = []
        self.waiting: deque[tuple[str, Attention]] = deque()  # in order, until the first settles
        self.packed: Layers = []
        self.operations: Operations | None = None
        self.other_modes = False


def chosen_layers(net: nn.Module, selectors: Iterable[Selector] | None) -> set[nn.Module] | None:
    """The selected modules, or None for all attention. Raises if nothing could be recorded."""
    if not isinstance(net, nn.Module):
        raise TypeError(f"net must be an nn.Module, not a {type(net).__name__}.")
    chosen = None
    if selectors is not None:
        chosen = set(matching(net, selectors, lambda module: True, inside=False).values())
    networks.refuse_scripts(net, chosen)
    plain = (networks.is_torchs_own(own) and not _is_attention(own) for own in net.modules())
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
    """

    def __init__(
        self,
        net: nn.Module,
        selectors: Iterable[Selector] | None,
        pack: Callable[[str, Attention], list[list[PackedMatrix]]],
        keep: Callable[[nn.Module | None, Layers], None],
    ) -> None:
        self._net, self._chosen = net, chosen_layers(net, selectors)
        self._pack, self._keep = pack, keep
        self._names = {module: name for name, module in net.named_modules()}
        self._collectors = _innermost_attention(net) if self._chosen is None else self._chosen
        self._thread, self._process, self._autograd = _Thread(), os.getpid(), ModuleTracker()
        self._hooks: set[int] = set()
        self._undo = ExitStack()
        self._skipped: dict[str, None] = {}
        self._started = self._finished = False

    @contextmanager
    def watching(self) -> Iterator[None]:
        with self._undo:
            self._undo.callback(self._unwind)
            for module in filter(self._needs_hooks, self._names):
                self._hook(module)
            yield

    def call(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Watch a method of the network other than ``forward``, as one call."""
        self._push(_Frame("", None, (), collects=False))
        result = method(*args, **kwargs)
        self._finish(result)
        self._unwind()
        return result

    def report(self, any_records: bool) -> None:
        """Say what was left out. Call it at the end."""
        skipped = ", ".join(name or "the network" for name in self._skipped)
        if any_records:
            if skipped:
                warnings.warn(
                    f"These layers were not recorded: {skipped}. {_WHAT_IS_SEEN}", stacklevel=3
                )
        elif self._finished and self._chosen is None:
            raise ValueError(
                f"No attention was found in {skipped or 'the network'}. {_WHAT_IS_SEEN}"
            )
        elif self._finished or not self._started:
            warnings.warn(
                "Nothing was recorded, since none of the layers was called in this process. Call "
                "the network itself: not a copy or an export of it, nor its forward method.",
                stacklevel=3,
            )

    @property
    def running(self) -> tuple[_Frame, ...]:
        return tuple(self._thread.frames)

    def saw_softmax(self) -> None:
        for frame in self._thread.frames:
            frame.saw_softmax = True

    def found(
        self, build: Callable[[Sequence[int]], Attention], began: tuple[_Frame, ...] | None = None
    ) -> Attention | None:
        frames = [own for own in self._thread.frames if began is None or own in began]
        for frame in self._thread.frames:
            frame.saw_attention = True
        collectors = [frame for frame in frames if frame.collects]
        if not frames or not (collectors or self._chosen is None):
            return None
        owner = frames[-1]
        attention = build(owner.inputs)
        for frame in collectors or [owner]:
            frame.found.append((owner.name, attention))
        return attention

    def _needs_hooks(self, module: nn.Module) -> bool:
        if module is self._net or module in self._collectors:
            return not isinstance(module, torch.jit.ScriptModule)
        # Plain layers are left alone, since `compress` skips those that have hooks.
        plain = networks.is_torchs_own(module) and next(module.children(), None) is None
        return not (plain or stand_in(module) or isinstance(module, torch.jit.ScriptModule))

    def _hook(self, module: nn.Module) -> None:
        def hook(method: Callable[..., Any]) -> Callable[..., Any]:
            # A function, so that a deep copy of the network does not copy the watcher.
            def run(called: nn.Module, *arguments: Any) -> Any:
                # Checkpointing calls a module again during the backward pass.
                ours = called is module and not self._autograd.is_bw
                return method(module, *arguments) if ours else None

            return run

        first: dict[str, Any] = {"with_kwargs": True, "prepend": True}
        handles = [
            module.register_forward_pre_hook(hook(self._enter), **first),
            module.register_forward_hook(hook(self._return)),
            module.register_forward_hook(hook(self._leave), always_call=True),
        ]
        if networks.has_fast_path(module):
            handles.append(module.register_forward_hook(hook(self._fast_output), **first))
        for handle in handles:
            self._undo.enter_context(handle)
            self._hooks.add(handle.id)

    def _enter(self, module: nn.Module, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        if os.getpid() != self._process:
            raise ValueError(
                "This process was forked from one that is recording, and its records would be "
                "lost. Open an AttentionRecorder in the process that calls the network."
            )
        tensors = (own for own in (*args, *kwargs.values()) if isinstance(own, Tensor))
        inputs = next((own.shape for own in tensors if not own.is_nested and own.ndim > 1), ())
        frame = _Frame(self._names[module], module, inputs, module in self._collectors)
        self._push(frame)
        if networks.asks_for_maps(module, kwargs):
            # A checkpointed layer must run the same way when it is computed again.
            again = module.training and getattr(module, "is_gradient_checkpointing", False)
            (self._undo if again else frame.undo).enter_context(networks.eager_attention(module))

    def _push(self, frame: _Frame) -> None:
        thread, self._started = self._thread, True
        if not thread.frames:
            thread.other_modes = torch.overrides.has_torch_function((torch.empty(0),))
            thread.operations = frame.undo.enter_context(Operations(self._net, self))
            frame.undo.callback(thread.waiting.clear)
            thread.packed = []
        thread.frames.append(frame)

    def _fast_output(self, module: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        """Watching turns torch's fast path off, whose output differs: it is zero at padding."""
        outer = (self._twin(frame.module) for frame in self._thread.frames[:-1])
        learning = any(isinstance(own, Tensor) and own.requires_grad for own in _items(output))
        if learning or self._thread.other_modes or any(own is not None for own in outer):
            return None
        twin = self._twin(module)
        with torch._C.DisableTorchFunction():
            return None if twin is None else twin.forward(*args, **kwargs)

    def _twin(self, module: nn.Module | None) -> nn.Module | None:
        if module is None or not networks.has_fast_path(module):
            return None
        return networks.without_hooks(module, self._hooks)

    def _return(self, module: nn.Module, args: Any, output: Any) -> None:
        if self._is_innermost(module):
            self._finish(output)

    def _leave(self, module: nn.Module, *_: object) -> None:
        if self._is_innermost(module):
            self._pop()

    def _is_innermost(self, module: nn.Module) -> bool:
        return bool(self._thread.frames) and self._thread.frames[-1].module is module

    def _pop(self) -> None:
        frame = self._thread.frames.pop()
        frame.found.clear()
        frame.undo.close()

    def _unwind(self) -> None:
        """No hook runs after a KeyboardInterrupt."""
        while self._thread.frames:
            self._pop()

    def _finish(self, output: Any) -> None:
        thread = self._thread
        frame, outermost = thread.frames[-1], len(thread.frames) == 1
        if frame.collects or frame.found:
            with aside(torch.device("cpu")):
                thread.waiting.extend(self._named(frame, output))
        elif self._chosen is None and self._hides_attention(frame, output):
            self._skipped[frame.name] = None
        while thread.waiting and (outermost or thread.waiting[0][1].settled):
            name, attention = thread.waiting.popleft()
            with aside(torch.device("cpu")):
                attention.settle()
                if attention.refusal is not None:
                    raise _refusal(name, attention.refusal)
                if name not in attention.recorded_as:
                    attention.recorded_as.add(name)
                    thread.packed.append((name, self._pack(name, attention)))
        if outermost:
            self._finished = True
            self._keep(frame.module, thread.packed)

    def _hides_attention(self, frame: _Frame, output: Any) -> bool:
        """Whether a module, named like attention, used its softmax in a way we cannot follow."""
        if frame.saw_attention or not frame.saw_softmax or self._softmax_behind(output):
            return False
        return any(map(_ATTENTION_NAME.search, (frame.name, type(frame.module).__name__)))

    def _softmax_behind(self, output: Any) -> Softmax | None:
        operations = self._thread.operations
        assert operations is not None
        return operations.softmax_behind(output) if isinstance(output, Tensor) else None

    def _named(self, frame: _Frame, output: Any) -> list[tuple[str, Attention]]:
        """What a call leaves to record."""
        name, found, by_default = frame.name, frame.found, self._chosen is None
        one_tensor = isinstance(output, Tensor)
        attends = _is_attention(frame.module) or any(owner == name for owner, _ in found)
        if found and (attends or not one_tensor or _ATTENTION_NAME.search(name)):
            inner_name = len(found) > 1 or (by_default and not name and one_tensor)
            return found.copy() if inner_name else [(name, found[0][1])]
        softmax = self._softmax_behind(output)
        if softmax is not None and attends and output.ndim != 4 and by_default:
            return []  # its caller will apply the weights, and show their layout
        if one_tensor and (softmax is not None or not attends) and 2 <= output.ndim <= 4:
            if softmax is not None and by_default:
                softmax.used = True
            maps = output[None] if output.ndim == 2 else output
            maps = maps[:, None] if maps.ndim == 3 else maps
            # A copy, since the network may go on to work in place.
            return [(name, Attention.of_maps(maps.detach().clone(), weights=False))]
        for item in reversed(_items(output)[1:]):
            if _look_like_maps(item, frame.inputs):
                return [(name, Attention.of_maps(item.detach().clone()))]
        if frame.saw_softmax:
            raise _refusal(name, "it does not apply its weights by one matrix product")
        if not by_default:
            tensor = "" if attends else ", and it returned no tensor of 2 to 4 dimensions"
            raise _refusal(name, _UNSEEN + tensor)
        self._skipped[name] = None
        return []


def _is_attention(module: nn.Module | None) -> bool:
    return isinstance(module, nn.MultiheadAttention) or type(module).__name__.endswith("Attention")


def _innermost_attention(net: nn.Module) -> set[nn.Module]:
    """Some models wrap the module that has the maps in another of a like name."""
    found = filter(_is_attention, net.modules())
    return {module for module in found if sum(map(_is_attention, module.modules())) == 1}


def _items(output: Any) -> tuple[Any, ...]:
    return output if isinstance(output, tuple) else (output,)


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

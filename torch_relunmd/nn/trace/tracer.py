"""The hooks that keep the stack of calls, and the function mode that sees the operations."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, Self

import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils.module_tracker import ModuleTracker

from ..selectors import stand_in
from .events import Call, Listener, Operation, tensors_in

# These read no entries and make no tensors, so no listener hears of them.
_METADATA = {
    "size", "dim", "numel", "stride", "len", "hash", "data_ptr", "element_size", "is_contiguous",
    "is_floating_point", "is_complex", "register_hook", "retain_grad", "shape", "ndim", "dtype",
    "device", "layout", "grad_fn", "is_leaf", "is_nested", "is_cuda", "is_cpu", "is_meta",
    "is_sparse",
}  # fmt: skip


class _Thread(threading.local):
    call: Call | None = None  # the innermost that is running
    listeners: Sequence[Listener] = ()


class Tracer(TorchFunctionMode):
    """Within ``watching``, tells listeners what the modules of ``net`` do, in any thread.

    Args:
        layers: The plain layers, such as ``nn.Linear`` or ``nn.ReLU``, whose calls are wanted. The
            others get no hooks, since ``compress`` would skip them.
        listen: Gives the listeners for each outermost call. They are told in their order.

    Attributes:
        undo: Closed when the watching ends.
        failure: The latest error that came from a listener, and so not from the network.
    """

    def __init__(
        self,
        net: nn.Module,
        layers: Collection[nn.Module],
        listen: Callable[[], Sequence[Listener]],
    ) -> None:
        super().__init__()
        self._net, self._layers, self._listen = net, set(layers), listen
        self._thread, self._autograd = _Thread(), ModuleTracker()
        self.undo = ExitStack()
        self.hook_ids: set[int] = set()
        self.failure: Exception | None = None

    @contextmanager
    def watching(self) -> Iterator[Self]:
        with self.undo:
            self.undo.callback(self._unwind, None)  # no hook runs after a KeyboardInterrupt
            for name, module in self._net.named_modules():
                wanted = module is self._net or module in self._layers or not _is_plain(module)
                if wanted and not isinstance(module, torch.jit.ScriptModule):
                    self._hook(name, module)
            yield self

    def run(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Watch a function that uses the network, as one call."""
        call = self._push("", None)
        try:
            self._enter(call, args, kwargs)
            return self._tell("returned", call, function(*args, **kwargs))
        finally:
            self._unwind(call.caller)

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        call, kwargs = self._thread.call, kwargs or {}
        name = getattr(func, "__name__", "a function")
        if name == "__get__":  # a property
            name = getattr(func.__self__, "__name__", name)
        name, in_place = _plain_name(name)
        if call is None or name in _METADATA:
            return func(*args, **kwargs)
        # In this order, the keywords of each product are in that of its signature.
        keywords = sorted(kwargs, key=lambda key: (key != "input", key))
        tensors = tensors_in([*args, *map(kwargs.get, keywords)], depth=3)
        operation = Operation(call, name, in_place, func, args, kwargs, tensors)
        self._tell("before", operation)
        result = func(*operation.args, **operation.kwargs)
        operation.results = tensors[:1] if name == "setitem" else tensors_in(result, depth=1)
        self._tell("after", operation)
        return result

    def _hook(self, name: str, module: nn.Module) -> None:
        # Functions and not methods, so that a deep copy of the network does not copy the tracer.
        def running(called: nn.Module) -> Call | None:
            call = self._thread.call
            return call if call is not None and call.module is called is module else None

        def push(called: nn.Module, _: object) -> None:
            # Checkpointing calls a module again during the backward pass.
            if called is module and not self._autograd.is_bw:
                self._push(name, module)

        def enter(called: nn.Module, args: Any, kwargs: Any) -> None:
            if call := running(called):
                self._enter(call, args, kwargs)

        def give(called: nn.Module, _: object, output: Any) -> Any:
            return self._tell("returned", call, output) if (call := running(called)) else None

        def pop(called: nn.Module, *_: object) -> None:
            if call := running(called):
                self._unwind(call.caller)

        # The module's other hooks run within its call, and may change its arguments.
        for handle in (
            module.register_forward_pre_hook(push, prepend=True),
            module.register_forward_pre_hook(enter, with_kwargs=True),
            module.register_forward_hook(give),
            module.register_forward_hook(pop, always_call=True),
        ):
            self.undo.enter_context(handle)
            self.hook_ids.add(handle.id)

    def _push(self, name: str, module: nn.Module | None) -> Call:
        call = Call(name, module, (), {}, self._thread.call)
        if call.caller is None:
            self._thread.listeners = self._listen()
            call.undo.callback(delattr, self._thread, "listeners")
            call.undo.enter_context(self)
        self._thread.call = call
        return call

    def _enter(self, call: Call, args: Any, kwargs: Any) -> None:
        call.args, call.kwargs = args, kwargs
        self._tell("entered", call)

    def _unwind(self, caller: Call | None) -> None:
        while (call := self._thread.call) is not None and call is not caller:
            self._thread.call = call.caller
            call.args, call.kwargs = (), {}  # a listener may keep the call
            call.undo.close()

    def _tell(self, event: str, subject: object, *output: Any) -> Any:
        """Call that method of each listener. Gives the output, if any, as they have left it."""
        try:
            with torch._C.DisableTorchFunction():
                for listener in self._thread.listeners:
                    if (changed := getattr(listener, event)(subject, *output)) is not None:
                        output = (changed,)
        except Exception as error:
            self.failure = error
            raise
        return output[0] if output else None


def is_torchs_own(module: nn.Module) -> bool:
    """Whether it runs only the code of torch, or of this package."""
    home = getattr(module.forward, "__module__", None) or ""
    return home.startswith(("torch.nn.modules.", "torch_relunmd."))


def _is_plain(module: nn.Module) -> bool:
    is_leaf = next(module.children(), None) is None
    return bool(stand_in(module)) or (is_leaf and is_torchs_own(module))


@cache
def _plain_name(name: str) -> tuple[str, bool]:
    """Without the marks of an overload, an operator or an in-place form; and whether it is one."""
    name = name.partition(".")[0]
    if operator := re.fullmatch("__([ir])(add|sub|mul|div|truediv)__", name):
        return operator[2], operator[1] == "i"
    return name.strip("_"), name.endswith("_") and not name.endswith("__")

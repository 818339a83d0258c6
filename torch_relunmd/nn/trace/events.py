"""What a listener is told of: calls of modules, and the torch operations within them."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, is_dataclass
from types import SimpleNamespace
from typing import Any

from torch import Tensor, nn

# Names of operations that keep the entries of their first tensor: in their order, or by its axes.
RESHAPES = {
    "view", "view_as", "reshape", "reshape_as", "contiguous", "flatten", "unflatten", "squeeze",
    "unsqueeze", "to", "type", "type_as", "float", "double", "half", "bfloat16", "clone", "detach",
}  # fmt: skip
TRANSPOSES = {"permute", "transpose", "swapaxes", "swapdims", "movedim", "moveaxis", "t", "T", "mT"}
_ATOMS = Tensor, int, float, str, type(None)


@dataclass(eq=False)
class Call:
    """A call of a module, or with ``module`` None, of the function given to ``Tracer.run``."""

    name: str
    module: nn.Module | None
    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    caller: Call | None
    undo: ExitStack = field(default_factory=ExitStack)  # closed when the call ends

    def outwards(self) -> list[Call]:
        """This call, and those that it runs within."""
        return [self] if self.caller is None else [self, *self.caller.outwards()]

    def is_of(self, layers: Container[str]) -> bool:
        return self.module is not None and self.name in layers

    @property
    def input(self) -> Any:
        """Its first argument, as a layer has only one."""
        return self.args[0] if self.args else next(iter(self.kwargs.values()))


@dataclass(slots=True)
class Operation:
    """A torch function that runs within ``call``.

    Attributes:
        name: The same for a function, its method, its operator and their in-place forms.
        tensors: Those among its arguments. The one that it acts on is the first.
        results: The tensors that it returned, or for ``setitem``, wrote to.
    """

    call: Call
    name: str
    in_place: bool
    function: Callable[..., Any]
    args: Sequence[Any]
    kwargs: dict[str, Any]
    tensors: list[Tensor]
    results: Sequence[Tensor] = ()

    def argument(self, position: int, *keywords: str, default: Any = None) -> Any:
        if position < len(self.args):
            return self.args[position]
        return next((self.kwargs[key] for key in keywords if key in self.kwargs), default)

    def arguments_with(self, stand_ins: Mapping[int, Any]) -> tuple[list[Any], dict[str, Any]]:
        """Its arguments, with other tensors for those of the given ids."""

        def swapped(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(swapped, value))
            stand_in = stand_ins.get(id(value))
            return value if stand_in is None else stand_in

        return [*map(swapped, self.args)], {k: swapped(v) for k, v in self.kwargs.items()}


class Listener:
    """Override what you need. No tracer sees the operations that these methods run."""

    def entered(self, call: Call) -> None:
        pass

    def returned(self, call: Call, output: Any) -> Any:
        """The call has succeeded. Any result but None takes the place of its output."""

    def before(self, operation: Operation) -> None:
        """It may change the operation's arguments."""

    def after(self, operation: Operation) -> None:
        pass


def leaves(holder: Any, depth: int = 6) -> list[Any]:
    """What nested containers hold. The depth is bounded, since a container may hold itself."""
    if isinstance(holder, _ATOMS):
        return [holder]
    if isinstance(holder, (tuple, list)):
        parts: Any = holder
    elif isinstance(holder, (dict, Mapping)):
        parts = holder.values()
    elif isinstance(holder, SimpleNamespace) or is_dataclass(holder):
        parts = getattr(holder, "__dict__", {}).values()
    else:
        return [holder]
    if depth == 1 or not parts:
        return list(parts)
    return [leaf for part in parts for leaf in leaves(part, depth - 1)]


def tensors_in(holder: Any, depth: int = 6) -> list[Tensor]:
    return [leaf for leaf in leaves(holder, depth) if isinstance(leaf, Tensor)]

"""Solvers inside the optimizer wrappers of Lightning and Fabric.

Such a wrapper makes itself a subclass of the optimizer's class. A solver's methods would then run
on the wrapper, where whatever they set is lost, and every step would go through a gradient scaler,
which fails without a backward pass.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any


def adapt_if_wrapper(cls: type, root: type) -> None:
    """Mend ``cls``, a new subclass of ``root``, if it is a wrapper's."""
    wrapper, wrapped = cls.__bases__[0], cls.__bases__[-1]
    forwards = all(hasattr(wrapper, name) for name in ("__getattr__", "optimizer", "step"))
    if issubclass(wrapper, root) or not forwards:
        return
    for name in dir(wrapped):
        if not (name.startswith("_") or hasattr(wrapper, name)):
            setattr(cls, name, _Forwarded(name))
    cls.step = _past_the_scaler(wrapper.step)  # type: ignore[attr-defined]


class _Forwarded:
    """The wrapped solver's attribute of that name."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, wrapper: Any, owner: type | None = None) -> Any:
        return self if wrapper is None else getattr(wrapper.optimizer, self._name)


def _past_the_scaler(wrappers_step: Callable[..., Any]) -> Callable[..., Any]:
    def step(self: Any, closure: Callable[[], Any] | None = None, **options: Any) -> Any:
        strategy = getattr(self, "_strategy", None)
        plugin = getattr(strategy, "precision_plugin", None) or getattr(strategy, "precision", None)
        scaler = getattr(plugin, "scaler", None)
        if plugin is None or scaler is None:
            return wrappers_step(self, closure, **options)

        def with_scaler() -> Any:  # its backward pass may be for another optimizer
            plugin.scaler = scaler
            try:
                return None if closure is None else closure()
            finally:
                plugin.scaler = None

        plugin.scaler = None
        try:
            return wrappers_step(self, with_scaler, **options)
        finally:
            plugin.scaler = scaler

    return step

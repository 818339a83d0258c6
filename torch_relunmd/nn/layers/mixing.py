"""Classes that add a behaviour to another library's module, whose own code runs on."""

from __future__ import annotations

from functools import cache
from typing import Any

from torch import nn


class Mixin(nn.Module):
    def __reduce_ex__(self, protocol: Any) -> Any:
        """A mixed class has no name by which to be found, so it is made again."""
        return _empty, type(self).__bases__, self.__getstate__()  # type: ignore[no-untyped-call]


@cache
def mixed(mixin: Any, kind: Any, *further: Any) -> type[Any]:
    """It goes by the name of ``kind``, by which libraries tell their modules."""
    return type(kind.__name__, (mixin, kind, *further), {"__module__": kind.__module__})


def _empty(*bases: Any) -> Any:
    return object.__new__(mixed(*bases))

"""Solvers that were written, or pickled, when the hooks had private names."""

from __future__ import annotations

from operator import attrgetter
from typing import Any

_OVERRIDDEN = {
    "_models": "models",
    "_has_l2": "has_l2",
    "_learns_offset": "learns_offset",
    "_minimises_true_loss": "minimises_true_loss",
    "_takes_shards": "takes_shards",
    "_start": "start",
    "_advance": "advance",
    "_settled": "settled",
}
_USED = {
    "_model": "model",
    "_target": "target",
    "_free": "free",
    "_sweep": "sweep",
    "_state": "memory",
    "_options": "options",
    "_l2": "scaled_l2",
    "_measure": "measure",
    "_point_from": "measure",
    "_add_options": "add_options",
}


def link_hooks(cls: type) -> None:
    """Give each hook that ``cls`` defines its other name too, so that ``super()`` finds both."""
    own = vars(cls)
    for former, present in _OVERRIDDEN.items():
        for name, other in (former, present), (present, former):
            if name in own and other not in own:
                setattr(cls, other, own[name])


def add_former_names(root: type) -> None:
    link_hooks(root)
    for former, present in _USED.items():
        setattr(root, former, property(attrgetter(present)))


def with_present_names(attributes: dict[str, Any]) -> dict[str, Any]:
    return {_USED.get(name, name): value for name, value in attributes.items()}

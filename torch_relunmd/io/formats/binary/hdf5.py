"""What the formats on HDF5 share: nothing is read from another file, or past the size limit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ....extras import optional_module
from ..request import Refusal, Request


def opened(request: Request) -> Any:
    return _h5py().File(request.path, "r")


def is_group(node: Any) -> bool:
    return isinstance(node, _h5py().Group)


def member(group: Any, path: str) -> Any:
    """The node at that path, or None."""
    for name in path.split("/"):
        link = group.get(name, getlink=True) if is_group(group) else None
        if link is None:
            return None
        if not isinstance(link, _h5py().HardLink):
            raise Refusal(f"{path} links to other data; save it whole.")
        group = group[name]
    return group


def check_numbers(request: Request, shape: Sequence[int], parts: Sequence[Any]) -> None:
    """Call before reading the datasets that make up a matrix of that shape."""
    _check(request, shape, parts)
    for part in parts:
        if part.dtype.kind not in "biuf":
            raise Refusal(f"{part.name} is complex, or holds no numbers; save it as real numbers.")


def texts(request: Request, dataset: Any, field: str | None = None) -> list[str]:
    """A dataset of labels, or one field of a dataset of records."""
    _check(request, dataset.shape, [dataset])
    return [as_text(value) for value in dataset[() if field is None else field].tolist()]


def as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _check(request: Request, shape: Sequence[int], parts: Sequence[Any]) -> None:
    request.check_size(shape, sum(part.nbytes for part in parts))
    for part in parts:
        if part.external or part.is_virtual:
            raise Refusal(f"{part.name} lies in another file; save it whole.")


def _h5py() -> Any:
    return optional_module("h5py", "h5py", "files")

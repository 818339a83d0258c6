"""The names of a model's rows and columns: in its file, and beside its factors as CSV."""

from __future__ import annotations

import csv
import io
import json
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO, TypeAlias

import torch
from torch import Tensor

from .container import naming_damage, read_container

Labels: TypeAlias = Iterable[object] | None

_NAMES = "row_labels", "column_labels"
# safetensors opens no file whose header is above 100 MB.
_MOST_BYTES = 95_000_000
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(?:\.\d+)?")
_ROWS_AT_ONCE = 1 << 12


def label_metadata(shape: Sequence[int], rows: Labels, columns: Labels) -> dict[str, str]:
    """What a model's file holds of them."""
    metadata = {}
    for name, labels, side in zip(_NAMES, (rows, columns), shape[-2:], strict=True):
        if labels is None:
            continue
        if isinstance(labels, str | bytes):
            raise TypeError(f"{name} must be a list with a name for each, not one string.")
        texts = list(map(str, labels.tolist() if isinstance(labels, Tensor) else labels))
        if len(texts) != side:
            raise ValueError(f"{name} has {len(texts):,} labels, but the model needs {side:,}.")
        metadata[name] = json.dumps(texts, separators=(",", ":"))
    if (size := len(json.dumps(metadata))) > _MOST_BYTES:
        raise ValueError(
            f"The labels take {size:,} bytes, but a model's file has room for {_MOST_BYTES:,}; "
            "save the model without them, and with its row_labels and column_labels set to None."
        )
    return metadata


def load_labels(path: str | os.PathLike[str]) -> tuple[list[str] | None, list[str] | None]:
    """The labels of the rows and of the columns that were saved with a model; None if none were.

    Args:
        path: A file that ``save`` or ``relunmd fit`` wrote.
    """
    _, metadata = read_container(path)
    with naming_damage(path):
        return labels_in(metadata)


def labels_in(metadata: dict[str, str]) -> tuple[list[str] | None, list[str] | None]:
    rows, columns = (json.loads(metadata.get(name, "null")) for name in _NAMES)
    for labels in rows, columns:
        if labels is not None and not (
            isinstance(labels, list) and all(isinstance(own, str) for own in labels)
        ):
            raise ValueError("its labels are not a list of texts")
    return rows, columns


def write_factor(file: BinaryIO, factor: Tensor, labels: list[str] | None, corner: str) -> None:
    """A line for each row of ``factor``, after its label or else its position from 0."""
    if labels is not None and len(labels) != len(factor):
        raise ValueError(
            f"The file is damaged: {len(labels):,} labels for {len(factor):,} {corner}s."
        )
    rows = (row for block in factor.split(_ROWS_AT_ONCE) for row in short_numbers(block))
    header = [corner, *(f"component_{at}" for at in range(factor.shape[1]))]
    lines = ([name, *row] for name, row in zip(labels or range(len(factor)), rows, strict=True))
    write_csv(file, header, lines, labels or ())


def short_numbers(values: Tensor) -> Any:
    """As lists. By way of text, a float32 gets the few digits that it has."""
    numbers = values.detach().to("cpu", torch.promote_types(values.dtype, torch.float32))
    return numbers.numpy().astype(str).astype(float).tolist()


def write_csv(
    file: BinaryIO, header: list[str], lines: Iterable[list[Any]], labels: Iterable[str]
) -> None:
    """In UTF-8, which is marked as such if any of the ``labels`` needs it."""
    # Excel needs the mark to see UTF-8; other programs are better off without.
    encoding = "utf-8" if all(map(str.isascii, labels)) else "utf-8-sig"
    text = io.TextIOWrapper(file, encoding, "replace", newline="")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(
        [_inert(own) if isinstance(own, str) else own for own in line] for line in lines
    )
    text.detach()


def _inert(label: str) -> str:
    """With an apostrophe before what a spreadsheet would run as a formula."""
    return f"'{label}" if _FORMULA.match(label) and not _SIGNED_NUMBER.fullmatch(label) else label

"""``read_matrix`` and ``read_labelled``: a matrix from whatever file holds it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .formats import detection
from .formats.entries import real_tensor, sparse_tensor
from .formats.request import DEFAULT_MAX_BYTES, Refusal, Request


@dataclass(frozen=True, kw_only=True)
class LabelledMatrix:
    """The result of ``read_labelled``.

    Attributes:
        matrix: The (m, n) tensor that ``read_matrix`` gives.
        row_labels: The m names of the rows, or None if the file has none.
        column_labels: The n names of the columns, or None.
        format: The file's format, by the name that ``format=`` takes.
        description: How the file was read, in words, with whatever was left out.
    """

    matrix: Tensor = field(repr=False)
    row_labels: list[str] | None = field(repr=False)
    column_labels: list[str] | None = field(repr=False)
    format: str
    description: str


def read_matrix(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
    missing: float | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
    format: str | None = None,
    empty_rows: bool | None = None,
    totals: bool | None = None,
    columns: Sequence[str | int] | None = None,
    first_id: int | None = None,
    repeats: Literal["sum", "last"] | None = None,
) -> Tensor:
    """Read an (m, n) tensor, sparse (COO) if the file is, in the file's own precision.

    It reads tables, edge lists, long tables and the other formats of docs/reading.md; text may be
    compressed with gzip, bzip2 or xz. No code in the file is run. The format and the layout are
    found from the content; where that allows two readings, the error names the option to set.

    Args:
        path: A file, or a folder of 10x's three files.
        key: Which matrix or sheet, where the file holds several.
        delimiter: What parts the cells of a line; " " stands for any run of blanks.
        decimal: The decimal mark, "." or ",".
        header: Whether the first line names the columns.
        row_labels: Whether a table's first column names its rows.
        missing: What an empty cell, or one like "NA", stands for. By default it is an error.
        max_bytes: Refuse a file that declares, or unpacks to, more data. No side may exceed 10⁸.
        format: Overrules the detection: "table", "gct", "long", "edges", "triplets", "konect",
            "market", "uci", "octave", "svmlight", "cluto", "xlsx", "npy", "npz", "matlab",
            "torch", "safetensors", "image", "10x", "h5ad" or "hdf5".
        empty_rows: Whether a table's line of empty cells is a row of missing values, or a gap.
        totals: Whether a table's last row or column, if named like "Total", is to be left out.
        columns: Those of a list that hold the row, the column and perhaps the value of each entry,
            by name or by position from 0.
        first_id: The id of the first row and column in a list, 0 or 1.
        repeats: Whether entries that a list gives twice add up ("sum") or replace ("last").

    Raises:
        ValueError: The file is damaged, ambiguous or too large.
        ImportError: Its format needs a package from the extra ``files``.
    """
    return read_labelled(**locals()).matrix


def read_labelled(path: str | os.PathLike[str], **options: Any) -> LabelledMatrix:
    """Read a matrix with the names of its rows and columns.

    Args:
        path: A file, or a folder of 10x's three files.
        options: Those of ``read_matrix``.
    """
    request = Request(Path(path), **options)
    if request.format not in (None, *detection.FORMATS):
        raise ValueError(f"Unknown format {request.format!r}; use {', '.join(detection.FORMATS)}.")
    if not request.path.is_dir():
        request.path.open("rb").close()  # Python's own errors name a missing file best
    try:
        with torch.device("cpu"):  # some libraries follow the default device
            return _read(request)
    except Refusal as refusal:
        raise ValueError(f"Cannot read {path}: {refusal}") from None
    except ImportError:
        raise
    except MemoryError as cause:
        raise MemoryError(f"Cannot read {path}: it is damaged, or larger than memory.") from cause
    except Exception as cause:  # each library has errors of its own for a damaged file
        said = str(cause).partition("\n")[0][:200]
        raise ValueError(
            f"Cannot read {path}: it is damaged, or not what its name says "
            f"({type(cause).__name__}: {said})."
        ) from cause


def _read(request: Request) -> LabelledMatrix:
    name, in_words, found = detection.read(request)
    matrix = _as_tensor(request, found.matrix)
    for side, labels in zip(matrix.shape, found[1:], strict=True):
        if labels is not None and len(labels) != side:
            raise Refusal(f"it is damaged: it has {len(labels):,} labels for a side of {side:,}.")
    return LabelledMatrix(
        matrix=matrix,
        row_labels=found.row_labels,
        column_labels=found.column_labels,
        format=name,
        description="; ".join([in_words, *request.notes]),
    )


def _as_tensor(request: Request, matrix: Any) -> Tensor:
    if len(matrix.shape) != 2:
        raise Refusal(f"its array has shape {tuple(matrix.shape)}, but a matrix has 2 dimensions.")
    if isinstance(matrix, Tensor):
        if matrix.is_complex() or matrix.is_quantized or matrix.is_meta:
            raise Refusal(f"its tensor is {matrix.dtype} on {matrix.device}, not real numbers.")
        return matrix if matrix.layout == torch.strided else matrix.to_sparse_coo().coalesce()
    if isinstance(matrix, np.ndarray):
        return real_tensor(matrix)
    if hasattr(matrix, "check_format"):  # SciPy's conversions trust the indices
        matrix.check_format(full_check=True)
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():  # which that skips in an empty matrix
            raise Refusal("it is damaged: its rows or columns end before they start.")
    coo = matrix.tocoo()
    return sparse_tensor(request, coo.shape, coo.row, coo.col, real_tensor(coo.data).numpy())

"""``read_matrix``: a matrix from whatever file holds it."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from .formats import arrays, images, market, matlab, tables, tensors
from .formats.request import DEFAULT_MAX_BYTES, Refusal, Request

_BY_CONTENT = {
    b"\x93NUMPY": arrays.read_npy,
    b"MATLAB 5.0 MAT": matlab.read_mat,
    b"MATLAB 7.3 MAT": matlab.read_mat,
    b"\x89PNG": images.read_image,
    b"\xff\xd8\xff": images.read_image,
}
_IMAGES = ".png .jpg .jpeg .bmp .gif .tif .tiff .webp .pgm .ppm .pbm"
_BY_SUFFIX = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".mat": matlab.read_mat,
    ".pt": tensors.read_torch,
    ".pth": tensors.read_torch,
    ".safetensors": tensors.read_safetensors,
    **dict.fromkeys(_IMAGES.split(), images.read_image),
}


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
) -> Tensor:
    """Read an (m, n) tensor, sparse (COO) if the file is, in the file's own precision.

    It reads .npy, .npz, Matrix Market, MATLAB, .pt, .safetensors, images and tables of text. No
    code in the file is run. A table's form is found from its content; where that is ambiguous, the
    error names the option to set.

    Args:
        key: Which matrix, where the file holds several.
        delimiter: A table's; " " stands for any run of blanks.
        decimal: A table's decimal mark, "." or ",".
        header: Whether a table's first line names its columns.
        row_labels: Whether its first column names its rows.
        missing: What an empty cell, or one like "NA", stands for. By default it is an error.
        max_bytes: Refuse a file that declares more data. No side may exceed 10⁸.
    """
    options = tables.TableOptions(delimiter, decimal, header, row_labels, missing)
    request = Request(Path(path), key, checks.whole_number(max_bytes, "max_bytes", 1))
    with request.path.open("rb") as file:
        start = file.read(16)
    try:
        if not start:
            raise Refusal("it is empty.")
        with torch.device("cpu"):  # some libraries follow the default device
            return _as_tensor(_read(request, start, options))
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


def _read(request: Request, start: bytes, options: tables.TableOptions) -> Any:
    suffixes = request.path.name.lower().removesuffix(".gz")
    reader = _BY_SUFFIX.get(request.path.suffix.lower())
    reader = next((own for mark, own in _BY_CONTENT.items() if start.startswith(mark)), reader)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(request.path) as archive:
            kinds = {Path(name).suffix for name in archive.namelist()}
        if not kinds & {".pkl", ".npy"}:
            raise Refusal("it is a workbook or an archive; save the sheet as CSV, or unpack it.")
        reader = tensors.read_torch if ".pkl" in kinds else arrays.read_npz
    if reader is not None:
        return reader(request)
    text = request.text()
    if market.is_market(text) or suffixes.endswith(".mtx"):
        return market.read_market(request, text)
    return tables.read_table(request, text, options)


def _as_tensor(matrix: Any) -> Tensor:
    if len(matrix.shape) != 2:
        raise Refusal(f"its array has shape {tuple(matrix.shape)}, but a matrix has 2 dimensions.")
    if isinstance(matrix, Tensor):
        if matrix.is_complex() or matrix.is_quantized or matrix.is_meta:
            raise Refusal(f"its tensor is {matrix.dtype} on {matrix.device}, not real numbers.")
        return matrix if matrix.layout == torch.strided else matrix.to_sparse_coo().coalesce()
    if isinstance(matrix, np.ndarray):
        return _real_tensor(matrix)
    if hasattr(matrix, "check_format"):  # SciPy's conversions trust the indices
        matrix.check_format(full_check=True)
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any():  # which that skips in an empty matrix
            raise Refusal("it is damaged: its rows or columns end before they start.")
    coo = matrix.tocoo()
    places = torch.from_numpy(np.stack([coo.row, coo.col]).astype(np.int64))
    values = _real_tensor(coo.data)
    return torch.sparse_coo_tensor(places, values, coo.shape, check_invariants=True).coalesce()


def _real_tensor(array: Any) -> Tensor:
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind not in "biuf":
        raise Refusal(f"its entries are {array.dtype}, not real numbers.")
    # Torch can do little with wide unsigned integers, and has no long double.
    dtype = f"{kind}{min(size, 8)}" if kind != "u" or size == 1 else "f8" if size == 8 else "i8"
    return torch.from_numpy(np.ascontiguousarray(array, dtype=dtype))

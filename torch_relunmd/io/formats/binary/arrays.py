"""NumPy's and SciPy's files."""

from __future__ import annotations

import math
import zipfile
from typing import IO, Any

import numpy as np

from ..request import Found, Refusal, Request

_PARTS = "data", "indices", "indptr"


def read_npy(request: Request) -> Found:
    request.refuse_key()
    with request.path.open("rb") as file:
        _check(request, *_header(file), request.path.stat().st_size)
    return Found(np.load(request.path, allow_pickle=False))


def read_npz(request: Request) -> Found:
    with zipfile.ZipFile(request.path) as archive:
        headers = {}
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.filename[:-4]] = *_header(file), member.file_size
    import scipy.sparse

    with np.load(request.path, allow_pickle=False) as arrays:

        def array(name: str) -> Any:
            _check(request, (), *headers[name][1:], math.prod(headers[name][0]))
            return arrays[name]

        if {"format", "shape", "data"} <= headers.keys():
            request.refuse_key()
            for shape, dtype, available in headers.values():
                _check(request, (), dtype, available, math.prod(shape))
            request.check_size(array("shape").tolist(), sum(h[2] for h in headers.values()))
            return Found(scipy.sparse.load_npz(request.path))
        shapes = {name: h[0] for name, h in headers.items() if h[1].kind in "biufc"}
        # Benchmarks of graphs hold CSR matrices in parts: adj_data, adj_indices and so on.
        stems = (name.removesuffix("shape") for name in headers if name.endswith("shape"))
        sparse = {own[:-1]: own for own in stems if all(own + part in shapes for part in _PARTS)}
        shapes = {key: array(f"{own}shape").tolist() for key, own in sparse.items()} | shapes
        if (key := request.choose(shapes)) not in sparse:
            _check(request, *headers[key])
            return Found(arrays[key])
        parts = tuple(array(sparse[key] + part) for part in _PARTS)
        request.check_size(shapes[key], sum(part.nbytes for part in parts))
        return Found(scipy.sparse.csr_array(parts, shape=shapes[key]))


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _check(
    request: Request, shape: tuple[int, ...], dtype: np.dtype[Any], available: int, count: int = 1
) -> None:
    if dtype.hasobject:
        raise Refusal("it holds pickled objects, which could run code; save plain numbers.")
    nbytes = count * math.prod(shape) * dtype.itemsize
    request.check_size(shape or (min(count, 1),), nbytes)
    if nbytes > available:
        raise Refusal(f"it is truncated: it declares {nbytes:,} bytes, but has {available:,}.")

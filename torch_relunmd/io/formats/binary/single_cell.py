"""10x Genomics' folders and HDF5 files, AnnData's .h5ad, and the plain HDF5 that is like it."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..lists.market import read_market
from ..request import Found, Refusal, Request
from ..text import file_beside, labels_in, plain_name, read_text
from . import hdf5

_MATRIX = "matrix.mtx"
_PARTS = "data", "indices", "indptr"


def tenx_label_files(request: Request) -> tuple[Path, Path] | None:
    """The features and barcodes beside a matrix.mtx. Archives give all three one prefix."""
    prefix, found, rest = plain_name(request.path).rpartition(_MATRIX)
    if not found or rest:
        return None
    features = file_beside(request, f"{prefix}features.tsv", f"{prefix}genes.tsv")
    barcodes = file_beside(request, f"{prefix}barcodes.tsv")
    return (features, barcodes) if features and barcodes else None


def read_tenx(request: Request) -> Found:
    """Features × barcodes, as 10x stores them."""
    if request.path.is_dir():
        request = replace(request, path=_matrix_in_folder(request), key=None)
    elif _MATRIX not in request.path.name:
        return _read_tenx_hdf5(request)
    files = tenx_label_files(request)
    if files is None:
        raise Refusal(
            f"{request.path.name} lacks features.tsv (or genes.tsv) and barcodes.tsv beside it; "
            "add them, or read that file by itself."
        )
    matrix = read_market(request, read_text(request)).matrix
    features, barcodes = (
        labels_in(request, path, side) for path, side in zip(files, matrix.shape, strict=True)
    )
    return Found(matrix, features, barcodes)


def hdf5_format(request: Request) -> str:
    with hdf5.opened(request) as file:
        is_marked = hdf5.as_text(file.attrs.get("encoding-type")) == "anndata"
        if is_marked or {"obs", "var"} <= set(file) or request.path.suffix.lower() == ".h5ad":
            return "h5ad"
        return "10x" if _tenx_shapes(request, file) else "hdf5"


def read_h5ad(request: Request) -> Found:
    """Cells × genes, as AnnData stores them."""
    with hdf5.opened(request) as file:
        layers = hdf5.member(file, "layers") or ()
        raw = "raw." if "raw.X" in file else "raw/"  # as it was before version 0.7
        if request.key in ("raw/X", "raw.X"):
            request = replace(request, key=f"{raw}X")
        key, matrix = _chosen(request, file, ["X", f"{raw}X", *(f"layers/{own}" for own in layers)])
        genes = f"{raw}var" if key.startswith(raw) else "var"
        cells, names = (_index(request, hdf5.member(file, path)) for path in ("obs", genes))
        return Found(matrix, cells, names)


def read_hdf5(request: Request) -> Found:
    paths: list[str] = []
    with hdf5.opened(request) as file:
        file.visit(paths.append)
        if any("pandas_type" in file[path].attrs for path in paths):
            raise Refusal("it is a store of pandas; read it with pandas.read_hdf(path).")
        return Found(_chosen(request, file, paths)[1])


def _chosen(request: Request, file: Any, paths: list[str]) -> tuple[str, Any]:
    """The key and the matrix that were asked for; by default X."""
    nodes = {path: node for path in paths if (node := hdf5.member(file, path)) is not None}
    shapes = {path: shape for path, node in nodes.items() if (shape := _stored_shape(node))}
    key = "X" if request.key is None and "X" in shapes else request.choose(shapes)
    if len(shapes) > 1 and (request.key or key == "X"):
        request.notes.append(f"it holds {', '.join(shapes)[:600]}, of which {key} was read")
    if not hdf5.is_group(node := nodes[key]):
        hdf5.check_numbers(request, node.shape, [node])
        return key, node[()]
    form = hdf5.as_text(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format")))
    if form[:3] not in ("csr", "csc"):
        raise Refusal(f"its {key} is stored as {form}, not as an array, CSR or CSC.")
    return key, _compressed(request, node, shapes[key], form[:3])


def _matrix_in_folder(request: Request) -> Path:
    # Cell Ranger 2 has a folder for each genome.
    for pattern in f"*{_MATRIX}*", f"*/*{_MATRIX}*":
        paths = {
            path.relative_to(request.path).with_name(plain_name(path)).as_posix(): path
            for path in sorted(request.path.glob(pattern), reverse=True)
            if plain_name(path).endswith(_MATRIX) and not path.name.startswith(".")
        }
        if request.key in paths or (len(paths) == 1 and request.key is None):
            return paths[request.key or next(iter(paths))]
        if paths:
            raise Refusal(f"pass one of its matrices as key: {', '.join(sorted(paths))[:600]}.")
    raise Refusal(f"it is a folder without the {_MATRIX} of 10x; name a file inside it.")


def _tenx_shapes(request: Request, file: Any) -> dict[str, tuple[int, ...]]:
    """Version 3 has the one group "matrix", and version 2 a group for each genome."""
    sizes = {name: hdf5.member(file, f"{name}/shape") for name in file}
    return {
        name: tuple(map(int, hdf5.texts(request, size)))
        for name, size in sizes.items()
        if size is not None
    }


def _read_tenx_hdf5(request: Request) -> Found:
    with hdf5.opened(request) as file:
        key = request.choose(shapes := _tenx_shapes(request, file))
        group = file[key]
        features = hdf5.member(group, "features/id" if "features" in group else "genes")
        rows, columns = (
            None if node is None else hdf5.texts(request, node)
            for node in (features, hdf5.member(group, "barcodes"))
        )
        return Found(_compressed(request, group, shapes[key], "csc"), rows, columns)


def _stored_shape(node: Any) -> tuple[int, ...]:
    if not hdf5.is_group(node):
        return tuple(node.shape or ())
    return tuple(map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape", ()))))


def _compressed(request: Request, group: Any, shape: tuple[int, ...], form: str) -> Any:
    import scipy.sparse

    parts = [hdf5.member(group, name) for name in _PARTS]
    if any(part is None for part in parts):
        raise Refusal(f"it is damaged: {group.name} lacks one of {', '.join(_PARTS)}.")
    hdf5.check_numbers(request, shape, parts)
    values, indices, starts = (part[()] for part in parts)
    if values.dtype == np.float16:  # which SciPy's sparse arrays do not take
        values = values.astype(np.float32)
    kind = scipy.sparse.csr_array if form == "csr" else scipy.sparse.csc_array
    return kind((values, indices, starts), shape=shape)


def _index(request: Request, frame: Any) -> list[str] | None:
    """The row names of one of AnnData's data frames."""
    if frame is None:
        return None
    if not hdf5.is_group(frame):  # before version 0.7, records whose first field is the index
        return hdf5.texts(request, frame, frame.dtype.names[0])
    index = hdf5.member(frame, hdf5.as_text(frame.attrs.get("_index", "_index")))
    if not hdf5.is_group(index):
        return None if index is None else hdf5.texts(request, index)
    if "categories" not in index:  # strings that may be missing
        return hdf5.texts(request, hdf5.member(index, "values"))
    names, codes = (hdf5.texts(request, hdf5.member(index, own)) for own in ("categories", "codes"))
    return [names[code] if code >= 0 else "" for code in map(int, codes)]

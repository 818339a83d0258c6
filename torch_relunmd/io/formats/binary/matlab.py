"""MATLAB's files: v4 to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..request import Found, Request
from . import hdf5
from .matlab_layout import check_layout

_NUMERIC = {"double", "single", "logical"} | {
    f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)
}


def read_mat(request: Request) -> Found:
    import scipy.io

    version, _ = scipy.io.matlab.matfile_version(str(request.path), appendmat=False)
    if version == 2:
        return Found(_read_hdf5(request))
    wanted = None if request.key is None else request.key.partition(".")[0]
    every = scipy.io.whosmat(request.path, appendmat=False)
    listed = [entry for entry in every if entry[0] == wanted] or every
    for _, shape, kind in listed:
        # A sparse logical matrix is listed as logical, so that size proves nothing.
        request.check_size(shape, 0 if kind in ("sparse", "logical") else 8 * math.prod(shape))
    names = [entry[0] for entry in listed]
    if version == 1:
        check_layout(request, [entry[0] in names for entry in every])
    variables = scipy.io.loadmat(request.path, appendmat=False, variable_names=names)
    found = dict(pair for name in names for pair in _leaves(name, variables[name]))
    return Found(found[request.choose({name: value.shape for name, value in found.items()})])


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays within a variable, named as MATLAB would reach them."""
    if not hasattr(value, "dtype"):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names or value.dtype.kind == "O":
        for number, item in enumerate(value.ravel("F"), 1):
            if not value.dtype.names:
                yield from _leaves(f"{name}{{{number}}}", item)
            for field in value.dtype.names or ():
                own = name if value.size == 1 else f"{name}({number})"
                yield from _leaves(f"{own}.{field}", item[field])


def _read_hdf5(request: Request) -> Any:
    import scipy.sparse

    shapes, nodes = {}, {}

    def visit(name: str, node: Any) -> None:
        kind = hdf5.as_text(node.attrs.get("MATLAB_class", ""))
        if name.startswith("#") or kind not in _NUMERIC or "MATLAB_empty" in node.attrs:
            return
        name = name.replace("/", ".")
        if "MATLAB_sparse" in node.attrs:
            shapes[name] = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        else:
            shapes[name] = node.shape[::-1]  # MATLAB stores columns first
        nodes[name] = node

    with hdf5.opened(request) as file:
        file.visititems(visit)
        key = request.choose(shapes)
        node, sparse = nodes[key], hdf5.is_group(nodes[key])
        parts = [hdf5.member(node, name) for name in node] if sparse else [node]
        hdf5.check_numbers(request, shapes[key], parts)
        if not sparse:
            return node[()].T
        values, rows = (node[k][()] if k in node else np.zeros(0) for k in ("data", "ir"))
        index = rows.astype(np.int64), node["jc"][()].astype(np.int64)
        return scipy.sparse.csc_array((values, *index), shape=shapes[key])

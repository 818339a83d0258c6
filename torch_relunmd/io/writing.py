"""Write the matrix that a model stands for, in the formats of other programs."""

from __future__ import annotations

import shutil
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from ..models import FactorModel, PackedMatrix
from .atomic import checked_destination, replacing

_BLOCK_ENTRIES = 1 << 22


def write_matrix(model: FactorModel | PackedMatrix, path: Path, latent: bool = False) -> None:
    """Dense for .npy; sparse for .npz, .mtx and .mat (as ``X``). It is never dense in memory."""
    import scipy.io
    import scipy.sparse

    suffix = path.suffix.lower()
    if suffix not in (".npy", ".npz", ".mtx", ".mat"):
        raise ValueError(f"Cannot write {path}: its name must end in .npy, .npz, .mtx or .mat.")
    if latent and not (suffix == ".npy" and isinstance(model, FactorModel)):
        raise ValueError(
            "--latent needs a model of factors; and a dense .npy, since it has no zeros."
        )
    options = {"latent": True} if latent else {}
    m, n = model.shape
    height = max(1, _BLOCK_ENTRIES // n)
    blocks = (
        _array(model.rows(rows, **options)) for rows in torch.arange(m, device="cpu").split(height)
    )
    with torch.no_grad(), replacing(path) as file:
        if suffix == ".npy":
            _write_dense(file, _array(model.rows([0])).dtype, model.shape, blocks, path)
            return
        sparse = scipy.sparse.vstack([scipy.sparse.csr_array(own) for own in blocks], "csr")
        if suffix == ".npz":
            scipy.sparse.save_npz(file, sparse)
        elif suffix == ".mtx":
            scipy.io.mmwrite(file, sparse, symmetry="general")
        else:
            scipy.io.savemat(file, {"X": sparse.astype(np.float64)}, do_compression=True)


def _array(rows: Tensor) -> Any:
    return rows.to("cpu", torch.promote_types(rows.dtype, torch.float32)).numpy()


def _write_dense(
    file: BinaryIO, dtype: Any, shape: tuple[int, int], blocks: Any, path: Path
) -> None:
    needed = shape[0] * shape[1] * dtype.itemsize
    if needed > (free := shutil.disk_usage(checked_destination(path).parent).free):
        raise OSError(
            f"Cannot write {path}: dense, it needs {needed / 1e9:.1f} GB, and {free / 1e9:.1f} GB "
            "are free; write a sparse .npz instead."
        )
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    for block in blocks:
        file.write(block.tobytes())

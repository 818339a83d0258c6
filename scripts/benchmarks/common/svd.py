"""What a user would do with a sparse matrix instead."""

from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import svds

import torch_relunmd as nmd


def clipped_svd(X: Any, rank: int) -> nmd.ReLUNMD:
    """The positive part of SciPy's truncated SVD."""
    guess = np.random.default_rng(0).standard_normal(min(X.shape))
    U, values, Vh = svds(X.astype(np.float32, copy=False), rank, v0=guess.astype(np.float32))
    return nmd.ReLUNMD.from_factors(torch.from_numpy(U * values), torch.from_numpy(Vh.copy()))

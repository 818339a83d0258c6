"""Rows of W for new data, with H fixed."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..linalg import exact_arithmetic
from ..models import FactorModel, ReLUNMD, SignedNMD
from ..optim import ScaledLBFGS
from ..target import Matrix, Target, as_target
from .loop import run
from .result import uninterrupted
from .stopping import Limits


def encode(
    model: FactorModel, rows: Matrix | Target, mask: Matrix | None, l2: float, limits: Limits
) -> Tensor:
    H = model._factors()[1]
    with exact_arithmetic(H.device):
        dtype = torch.promote_types(H.dtype, torch.float32)
        target = as_target(rows, mask, dtype, H.device, signed=model._signed)
        if target.shape[1] != H.shape[1]:
            raise ValueError(
                f"The model has {H.shape[1]} columns, but the new rows have {target.shape[1]}."
            )
        W = H.new_zeros(target.shape[0], len(H), dtype=target.dtype)
        kind = SignedNMD if model._signed else ReLUNMD
        coder = kind.from_factors(W, H, offset=float(model.offset))
        coder.H.requires_grad_(False)
        if not limits.has_budget:
            limits = replace(limits, negligible=3 * limits.tol)
        fit = run(ScaledLBFGS(coder, target, l2=l2), coder._scaled(target), limits, progress=False)
        uninterrupted(fit)
        return coder.W.detach().to(H.dtype)

"""The residual pass for the signed model, sign(WH)·max(0, |WH| + offset)."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from .residual import TiledPass


class SignedPass(TiledPass):
    """With τ = max(0, -offset), Z is X + τ·sign(X) where X ≠ 0, and WH clamped to ±τ elsewhere.

    The total is half the loss's derivative in the offset, as it is for the other models.
    """

    _adds_offset = False

    def _to_residual(
        self, flat: Tensor, number: int, offset: float, leak: float, total: bool
    ) -> list[Tensor]:
        threshold = max(0.0, -offset)
        indices, x, theta = self._take_nonzeros(flat, number)
        flat.copy_(softshrink(flat, threshold))
        fitted = softshrink(theta, threshold)
        latent, true = theta - x - threshold * x.sign(), fitted - x
        sums = [flat.dot(flat), latent.dot(latent), true.dot(true)]
        if total:
            on_nonzeros = torch.lerp(true.dot(fitted.sign()), latent.dot(x.sign()), leak)
            sums.append((flat.abs().sum() + on_nonzeros) * (offset <= 0))
        flat.scatter_(0, indices, torch.lerp(true * (fitted != 0), latent, leak))
        return sums

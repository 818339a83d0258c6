"""A small Hessian for each row of a factor, as a weighted sum of the other factor's hhᵀ."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def term_pairs(rows: Tensor) -> Tensor:
    """The upper triangle of each row's outer product: (k, r) to (k, r(r + 1)/2)."""
    terms = rows.T.contiguous()
    return torch.cat([terms[i:] * terms[i] for i in range(len(terms))]).T.contiguous()


def hessians_from(sums: Tensor) -> Tensor:
    """Weighted sums of ``term_pairs``, as (k, r, r)."""
    rank = math.isqrt(2 * sums.shape[1])
    i, j = torch.triu_indices(rank, rank, device=sums.device)
    pair = i.new_empty(rank, rank)
    pair[i, j] = pair[j, i] = torch.arange(len(i), device=sums.device)
    return sums.gather(1, pair.flatten().expand(len(sums), -1)).view(-1, rank, rank)

"""Find the highest entries in each row of a product, without holding it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .. import checks
from ..linalg import exact_arithmetic, thin_product, widened
from ..target import SparseRows

_CPU_BLOCK, _ACCELERATOR_BLOCK = 1 << 21, 1 << 25  # entries
_HEIGHT = 256  # rows that share each reading of H


def top_entries(
    W: Tensor, H: Tensor, bias: Tensor | None, k: int, exclude: SparseRows | None
) -> tuple[Tensor, Tensor]:
    """``(W @ H + bias).topk(k)``, in at least single precision and without autograd.

    A row with fewer than k entries outside ``exclude`` ends in the value -inf and the index -1.
    """
    m, n = len(W), H.shape[1]
    k, entries = checks.whole_number(k, "k", 0, n), _CPU_BLOCK if W.is_cpu else _ACCELERATOR_BLOCK
    # Wide enough to thin out, but narrow enough that a block of H may be copied.
    width = min(n, max(entries // max(min(m, _HEIGHT), len(H), 1), 4 * k))
    height = max(1, entries // width)
    with exact_arithmetic(W.device):
        W = widened(W).to(torch.promote_types(widened(W).dtype, H.dtype))
        values, indices = W.new_empty(m, k), W.new_empty(m, k, dtype=torch.long)
        bias = W.new_zeros(n) if bias is None else bias.to(W.dtype).expand(n)
        buffer = W.new_empty(min(m, height) * width)
        for top in range(0, m if k else 0, height):
            rows = slice(top, min(top + height, m))
            left_out = None if exclude is None else exclude.row_range(rows).transposed()
            best, places = values[rows, :0], indices[rows, :0]
            for first in range(0, n, width):
                columns = slice(first, min(first + width, n))
                out = buffer[: (columns.stop - first) * len(best)].view(-1, len(best))
                thin_product(H.T[columns].to(W.dtype), W[rows].T, out).add_(bias[columns, None])
                scores = out.T
                if left_out is not None:
                    here = left_out.row_range(columns)
                    scores[here.columns, here.rows()] = -math.inf
                found = _candidates(scores, k)
                best, chosen = torch.cat([best, scores.gather(1, found)], 1).topk(k)
                places = torch.cat([places, found + first], 1).gather(1, chosen)
            values[rows], indices[rows] = best, places
        return values, indices.masked_fill_(values == -math.inf, -1)


def _candidates(scores: Tensor, k: int) -> Tensor:
    """Some columns for each row, among which are its k highest.

    Those lie in the k groups with the highest maxima, and a maximum is far cheaper than ``topk``.
    """
    m, n = scores.shape
    size = max(1, math.isqrt(n // (4 * k)))
    groups, every = n // size, torch.arange(n, device=scores.device)
    if size == 1:
        return every.expand(m, n)
    maxima = scores.T[: size * groups].unflatten(0, (size, groups)).amax(0).T.contiguous()
    members = maxima.topk(k, sorted=False).indices[..., None] + every[:size] * groups
    return torch.cat([members.flatten(1), every[size * groups :].expand(m, -1)], 1)

"""The one way to round a pair of factors: round H, fit W to what H has become, and round W."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import eigh, inverse_gram, qr
from ...models.storage.parts import Parts
from ...models.storage.values import Coded, Numbers, as_floats
from .feedback import Columns, factored, term_codes
from .scalings import Scaling, best_coding
from .tables import FEW_BYTES

_TERM_DAMPING = 3e-3


class Weighting(NamedTuple):
    """What the rounding errors of one factor (terms, k) cost."""

    weights: Tensor  # of each entry's squared error
    codes: Callable[[Tensor, Coded], Tensor] | None = None  # if errors can be passed on

    @classmethod
    def from_hessians(cls, hessians: Tensor) -> Weighting:
        """From a (k, terms, terms) one for each column; they are overwritten."""
        diagonals = hessians.diagonal(dim1=1, dim2=2)
        diagonals += _TERM_DAMPING * diagonals.mean(1, keepdim=True)
        mixing, weights = factored(hessians)
        return cls(weights.T, partial(term_codes, mixing=mixing))


def hessians_from(sums: Tensor) -> Tensor:
    """Weighted sums of the other factor's ``outer_triangles``, as (k, terms, terms)."""
    rank = math.isqrt(2 * sums.shape[1])
    i, j = torch.triu_indices(rank, rank, device=sums.device)
    pair = i.new_empty(rank, rank)
    pair[i, j] = pair[j, i] = torch.arange(len(i), device=sums.device)
    return sums.gather(1, pair.flatten().expand(len(sums), -1)).view(-1, rank, rank)


def rounded_pair(
    W: Tensor,
    H: Tensor,
    nbytes: int,
    dtype: torch.dtype,
    weighting: Callable[[Tensor, Tensor, bool], Weighting],
    refitted: Callable[[Tensor], Tensor],
) -> Parts | None:
    """Low-rank parts within ``nbytes``, to which a link can be added; None if nothing fits.

    ``weighting(W, H, left)`` is that of Wᵀ if ``left``, and else of H. ``refitted(H)`` is the W
    that suits a rounded H.
    """
    m, n = len(W), H.shape[1]
    right = _rounded(H, nbytes * n // (m + n), dtype, partial(weighting, W, H, False))
    if right is None:
        return None
    H = as_floats(right, H.dtype)
    W = refitted(H)
    left = _rounded(W.T, nbytes - right.nbytes, dtype, partial(weighting, W, H, True))
    if left is None:
        return None
    return Parts((m, n), "low rank", left if isinstance(left, Coded) else left.T, right)


def rounded_product(
    W: Tensor, H: Tensor, nbytes: int, dtype: torch.dtype, rows: Tensor, columns: Columns
) -> Parts | None:
    """``rounded_pair`` where there is no link, and WH's ``rows`` and ``columns`` have weights."""
    # On their principal axes the terms differ most in size, so the bits go where they count.
    roots = rows.sqrt()[:, None]
    Q, R = qr(W * roots)
    H = R @ H
    axes = eigh(columns.weighed(H) @ H.T)[1].flip(1)
    W, H = Q @ axes / roots, axes.T @ H
    even = (H.norm(dim=1) / W.norm(dim=0)).sqrt().nan_to_num(1, 1).clamp(1e-10, 1e10)
    W, H = W * even, H / even[:, None]

    def weighting(W: Tensor, H: Tensor, left: bool) -> Weighting:
        if left:
            return Weighting((columns.weighed(H) * H).sum(1, keepdim=True) * rows)
        weights = (rows @ W.square())[:, None] * columns.weights
        return Weighting(weights, lambda F, coded: columns.rounded(F, coded).codes)

    def refitted(rounded: Tensor) -> Tensor:
        weighed = columns.weighed(rounded)
        gram = weighed @ rounded.T
        inverse = inverse_gram(gram, 1e-6 * float(gram.diagonal().mean()))
        return W + W @ ((H - rounded) @ weighed.T @ inverse)

    return rounded_pair(W, H, nbytes, dtype, weighting, refitted)


def _rounded(
    F: Tensor, nbytes: int, dtype: torch.dtype, weighting: Callable[[], Weighting]
) -> Numbers | None:
    """A factor (terms, k): as floats if they fit, else coded with a scale for each term."""
    if F.numel() * dtype.itemsize <= nbytes:
        return F.to(dtype)
    scalings = [Scaling(rows=True, widths=True)]
    if nbytes < 4 * FEW_BYTES:
        scalings += [scalings[0]._replace(table=False), Scaling(rows=True), Scaling(table=False)]
    weights, codes = weighting()
    # An entry that counts for nothing now may do so after rounding, so it sets scales too.
    weights = weights + 1e-3 * weights.mean(1, keepdim=True) + 1e-30
    if (coding := best_coding(F, scalings, nbytes, dtype, weights)) is None:
        return None
    coded = coding.coded
    return coded.rounding(F) if codes is None else coded.holding(codes(F, coded))

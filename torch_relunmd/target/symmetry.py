"""Check that a matrix is symmetric, and split it into its upper triangle and its diagonal."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .mask import Mask
from .sparse_rows import SparseRows

# Of the largest entry: what a float32 product such as A @ A.T can leave behind.
_ROUNDING_NOISE = 1e-5


class SymmetricParts(NamedTuple):
    upper: SparseRows
    upper_mask: Mask | None
    diagonal: Tensor
    diagonal_known: Tensor
    diagonal_weights: Tensor | None = None


def split_symmetric(
    nonzeros: SparseRows, mask: Mask | None, scale: float, input_eps: float
) -> SymmetricParts:
    """Split the mean of X and Xᵀ. ``input_eps`` is the precision in which X was given."""
    m, n = nonzeros.shape
    if m != n:
        raise ValueError(f"A symmetric model needs a square X, but its shape is {(m, n)}.")
    known = torch.ones(n, dtype=torch.bool, device=nonzeros.values.device)
    if mask is not None:
        folded, difference, on_diagonal = _fold(mask.entries)
        if difference.any():
            position = folded.position(int(difference.argmax()))
            raise ValueError(
                f"A symmetric model needs a symmetric mask, but it differs from its transpose at "
                f"{position}; pass mask & mask.T."
            )
        mask, known = Mask(folded, mask.lists_known), (on_diagonal != 0) == mask.lists_known
    upper, difference, diagonal = _fold(nonzeros)
    if len(difference):
        worst = int(difference.argmax())
        if difference[worst] > max(_ROUNDING_NOISE, 2 * input_eps) * nonzeros.values.max():
            raise ValueError(
                "A symmetric model needs a symmetric X, but the largest difference from its "
                f"transpose is {float(difference[worst]) * scale:.6g}, at {upper.position(worst)}; "
                "pass (X + X.T) / 2, or use the general model."
            )
    if nonzeros.weights is None:
        return SymmetricParts(upper, mask, diagonal, known)
    # An entry and its mirror image miss alike, so only the mean of their weights counts.
    weights, _, on_diagonal = _fold(nonzeros._replace(values=nonzeros.weights))
    return SymmetricParts(
        upper._replace(weights=weights.values), mask, diagonal, known, on_diagonal
    )


def _fold(entries: SparseRows) -> tuple[SparseRows, Tensor, Tensor]:
    """Above the diagonal, (A + Aᵀ)/2 and |A - Aᵀ|; and the diagonal."""
    n = entries.shape[0]
    rows, columns, values = entries.rows(), entries.columns.long(), entries.values
    off = rows != columns
    diagonal = values.new_zeros(n).index_put_((rows[~off],), values[~off])
    rows, columns, values = rows[off], columns[off], values[off]
    folded = torch.minimum(rows, columns) * n + torch.maximum(rows, columns)
    indices, pair = folded.unique(return_inverse=True)
    sides = values.new_zeros(2, len(indices)).index_put_(((rows > columns).long(), pair), values)
    mean = SparseRows.from_sorted(entries.shape, indices // n, indices % n, sides.mean(0))
    return mean, (sides[0] - sides[1]).abs(), diagonal

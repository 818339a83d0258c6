"""Threshold similarity embedding (Saul): keep the angles between similar points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .. import checks
from ..decomposition import Fit, decompose
from ..linalg import SPARE_VECTORS, Sparse, exact_arithmetic, subspace_iteration
from ..models.base import gaussian, seeded_generator
from ..target.points import Points, Rows, gram_blocks
from .graphs import sparse_matrix

_SUBSPACE_ITERATIONS = 3


@dataclass(frozen=True, kw_only=True)
class Embedding:
    """The result of ``embed``.

    Attributes:
        points: (n, dim); each is as long as the point that it stands for.
        fit: That of the thresholded cosines.
    """

    points: Tensor
    fit: Fit


def embed(points: Points, dim: int, *, threshold: float, **options: Any) -> Embedding:
    """Embed the (n, d) ``points``, dense or sparse, in ``dim`` dimensions.

    Pairs with a cosine above ``threshold`` keep it, and the others stay below it, as far as can
    be: max(0, cos - threshold) is a symmetric model with a known offset, whose U holds the new
    directions. That matrix is built in blocks and kept sparse.

    Args:
        points: (n, d), one point in each row.
        dim: The number of dimensions of the result.
        threshold: The cosine, from 0 to below 1, above which two points count as similar.
        **options: Passed to ``decompose``.
    """
    threshold = checks.real_number(threshold, "threshold", 0, 1)
    if threshold == 1:
        raise ValueError("threshold must be below 1, or no pair is similar.")
    rows = Rows.read(points, "points")
    n = rows.shape[0]
    dim = checks.whole_number(dim, f"dim for {n} points", 1, n)
    with exact_arithmetic(rows.device):
        directions = rows.normalised()
        start = _principal(directions, dim, options.get("seed", 0))
        options = {"init": start} | options
        fit = decompose(
            thresholded_cosines(directions, threshold),
            dim,
            symmetric=True,
            offset=-threshold,
            **options,
        )
        U = fit.model._factors()[0]
        return Embedding(points=normalize(U) * (rows.norms()[:, None] * rows.scale).to(U), fit=fit)


def thresholded_cosines(directions: Rows, threshold: float) -> Tensor:
    found = []
    for own, cosines in gram_blocks(directions):
        i, j = (cosines > threshold).triu_(own.start).nonzero(as_tuple=True)
        found.append((i + own.start, j, cosines[i, j] - threshold))
    i, j, values = (torch.cat(side) for side in zip(*found, strict=True))
    off = i != j  # mirrored, so that rounding cannot break the symmetry
    both = (torch.cat([a, b[off]]) for a, b in ((i, j), (j, i), (values, values)))
    return sparse_matrix(next(both), next(both), next(both), directions.shape[0])


def _principal(directions: Rows, dim: int, seed: int) -> Tensor:
    """The points along their leading singular vectors, as unit vectors."""
    (n, features), values = directions.shape, directions.entries.values
    generator = seeded_generator(seed)
    guess = gaussian((min(dim + SPARE_VECTORS, n, features), features), values, generator)
    U, sizes, _ = subspace_iteration(Sparse(directions.entries), guess, _SUBSPACE_ITERATIONS)
    start = 1e-4 * gaussian((n, dim), values, generator)  # a column of zeros would never move
    start[:, : len(sizes)] += (U * sizes)[:, :dim]
    return normalize(start)

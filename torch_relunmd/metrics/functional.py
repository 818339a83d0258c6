"""The measures as functions. Each returns a float64 scalar.

A reconstruction and its target may have any one shape, and are made dense; False in ``mask`` marks
an entry as unknown. For a matrix too large for that, use ``model.error(X)``. The measures of a top
k keep their targets sparse.
"""

from __future__ import annotations

from torch import Tensor, nn

from ..target import Matrix
from ..target.points import Points
from . import ranking, sums

__all__ = [
    "compression_ratio",
    "latent_error",
    "mean_angular_deviation",
    "ndcg_at_k",
    "precision_at_k",
    "relative_error",
    "support_f1",
    "support_precision",
    "support_recall",
]


def relative_error(fitted: Tensor, target: Tensor, *, mask: Tensor | None = None) -> Tensor:
    """‖fitted - target‖ / ‖target‖ for any one shape; absolute if the target is all zero.

    False in ``mask`` leaves an entry out.
    """
    return sums.ratio(sums.squared_error(fitted, target, mask)).sqrt()


def latent_error(latent: Tensor, target: Tensor, *, mask: Tensor | None = None) -> Tensor:
    """‖Θ - Z‖ / ‖target‖ for Θ = ``latent``, where Z is the nearest with max(0, Z) = target.

    False in ``mask`` leaves an entry out.
    """
    return sums.ratio(sums.latent_error(latent, target, mask)).sqrt()


def support_precision(
    fitted: Tensor, target: Tensor, *, mask: Tensor | None = None, threshold: float = 0.0
) -> Tensor:
    """The share of the entries of ``fitted`` beyond ±``threshold`` that are so in ``target``.

    False in ``mask`` leaves an entry out.
    """
    return sums.share(sums.support(fitted, target, mask, threshold, 1.0))


def support_recall(
    fitted: Tensor, target: Tensor, *, mask: Tensor | None = None, threshold: float = 0.0
) -> Tensor:
    """The share of the entries of ``target`` beyond ±``threshold`` that are so in ``fitted``.

    False in ``mask`` leaves an entry out.
    """
    return sums.share(sums.support(fitted, target, mask, threshold, 0.0))


def support_f1(
    fitted: Tensor, target: Tensor, *, mask: Tensor | None = None, threshold: float = 0.0
) -> Tensor:
    """The harmonic mean of the support precision and recall of ``fitted`` against ``target``.

    An entry counts if it is beyond ±``threshold``. False in ``mask`` leaves an entry out.
    """
    return sums.share(sums.support(fitted, target, mask, threshold, 0.5))


def compression_ratio(compressed: nn.Module | Tensor, original: nn.Module | Tensor) -> Tensor:
    """The bytes of ``compressed`` over those of ``original``; a module counts its state_dict."""
    return sums.ratio(sums.sizes(compressed, original))


def mean_angular_deviation(embedded: Points, points: Points, *, threshold: float) -> Tensor:
    """The mean change of angle, in radians, over pairs with a cosine above ``threshold``.

    ``points`` is (n, d), dense or sparse, and ``embedded`` (n, k).
    """
    return sums.ratio(sums.angles(embedded, points, threshold))


def precision_at_k(indices: Tensor, targets: Matrix, *, k: int | None = None) -> Tensor:
    """The share of the first ``k`` ``indices`` of each row at which ``targets`` is not zero.

    ``indices`` (..., at least k) is as ``topk`` gives it, and -1 is a miss; by default all count.
    ``targets`` (..., outputs) is sparse or dense.
    """
    return sums.ratio(ranking.precision(indices, targets, k))


def ndcg_at_k(indices: Tensor, targets: Matrix, *, k: int | None = None) -> Tensor:
    """The normalised discounted cumulative gain of the first ``k`` ``indices``, a mean over rows.

    The gains are the values of ``targets``, and a row without any scores 0, as in scikit-learn.
    The arguments are as in ``precision_at_k``.
    """
    return sums.ratio(ranking.ndcg(indices, targets, k))

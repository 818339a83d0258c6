"""The measures as torchmetrics classes. Each gives its function's value on all data seen."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from .. import checks
from ..linalg import capable_device
from ..target import Matrix
from ..target.points import Points
from . import ranking, sums


def _home(device: torch.device) -> torch.device:
    """Where a metric for that device can keep its float64 sums."""
    return torch.device("cpu") if device.type == "meta" else capable_device(device)


class _Ratio(Metric):
    """A ratio of two sums.

    Args:
        **kwargs: Those of ``torchmetrics.Metric``.
    """

    full_state_update = False
    higher_is_better: bool | None = False
    is_differentiable = False
    _threshold = 0.0

    def __init__(self, **kwargs: Any) -> None:
        home = _home(torch.get_default_device())
        with home:
            super().__init__(**kwargs)
        # A MetricCollection merges members whose states have one name and agree after one batch.
        self._state_name = f"{type(self).__name__}_{self._setting()}".replace(".", "_")
        zeros = torch.zeros(2, dtype=torch.float64, device=home)
        self.add_state(self._state_name, zeros, dist_reduce_fx="sum")

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        # The inherited method sets the earlier batches aside, and drops them if this one fails.
        before = vars(self) | {self._state_name: self._totals.clone()}
        try:
            return super().forward(*args, **kwargs)
        except BaseException:
            vars(self).update(before)
            raise

    def compute(self) -> Tensor:
        return sums.ratio(self._totals)

    def _setting(self) -> object:
        return self._threshold

    @property
    def _totals(self) -> Tensor:
        totals: Tensor = getattr(self, self._state_name)
        return totals

    def _add(self, more: Tensor) -> None:
        setattr(self, self._state_name, self._totals + more.detach().to(self._totals.device))

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        """Follow the module around it to a device, but not to a dtype."""
        device = _home(fn(self._totals.new_zeros(1, dtype=torch.float32)).device)
        return super()._apply(lambda own: own.to(device), *args, **kwargs)


class RelativeError(_Ratio):
    """``functional.relative_error`` over all batches."""

    def update(self, fitted: Tensor, target: Tensor, *, mask: Tensor | None = None) -> None:
        """Add a batch of ``fitted`` and ``target``, leaving out entries where ``mask`` is False."""
        self._add(sums.squared_error(fitted, target, mask))

    def compute(self) -> Tensor:
        return sums.ratio(self._totals).sqrt()


class LatentError(_Ratio):
    """``functional.latent_error`` over all batches."""

    def update(self, latent: Tensor, target: Tensor, *, mask: Tensor | None = None) -> None:
        """Add a batch of ``latent`` and ``target``, leaving out entries where ``mask`` is False."""
        self._add(sums.latent_error(latent, target, mask))

    def compute(self) -> Tensor:
        return sums.ratio(self._totals).sqrt()


class _Support(_Ratio):
    """A measure of which entries are not zero.

    Args:
        threshold: An entry counts as nonzero if its magnitude is above this.
    """

    higher_is_better = True
    _wrong_weight: float

    def __init__(self, *, threshold: float = 0.0, **kwargs: Any) -> None:
        self._threshold = checks.real_number(threshold, "threshold", 0)
        super().__init__(**kwargs)

    def update(self, fitted: Tensor, target: Tensor, *, mask: Tensor | None = None) -> None:
        """Add a batch of ``fitted`` and ``target``, leaving out entries where ``mask`` is False."""
        self._add(sums.support(fitted, target, mask, self._threshold, self._wrong_weight))

    def compute(self) -> Tensor:
        return sums.share(self._totals)


class SupportPrecision(_Support):
    """``functional.support_precision`` over all batches."""

    _wrong_weight = 1.0


class SupportRecall(_Support):
    """``functional.support_recall`` over all batches."""

    _wrong_weight = 0.0


class SupportF1(_Support):
    """``functional.support_f1`` over all batches."""

    _wrong_weight = 0.5


class CompressionRatio(_Ratio):
    """``functional.compression_ratio`` of the bytes of all updates."""

    def update(self, compressed: nn.Module | Tensor, original: nn.Module | Tensor) -> None:
        """Add the bytes of ``compressed`` and of ``original``, each a module or a tensor."""
        self._add(sums.sizes(compressed, original))


class MeanAngularDeviation(_Ratio):
    """``functional.mean_angular_deviation``, over the pairs within each batch.

    Args:
        threshold: Only pairs of points with a cosine above this count.
    """

    def __init__(self, *, threshold: float, **kwargs: Any) -> None:
        self._threshold = checks.real_number(threshold, "threshold", -1, 1)
        super().__init__(**kwargs)

    def update(self, embedded: Points, points: Points) -> None:
        """Add the pairs among the (n, d) ``points``, whose (n, k) images are ``embedded``."""
        if points.shape[0]:
            self._add(sums.angles(embedded, points, self._threshold))


class _AtK(_Ratio):
    """A measure of each row's highest outputs.

    Args:
        k: How many of a row's indices count; by default, all.
    """

    higher_is_better = True

    def __init__(self, k: int | None = None, **kwargs: Any) -> None:
        self._k = None if k is None else checks.whole_number(k, "k", 1)
        super().__init__(**kwargs)

    def _setting(self) -> object:
        return self._k


class PrecisionAtK(_AtK):
    """``functional.precision_at_k`` over all batches."""

    def update(self, indices: Tensor, targets: Matrix) -> None:
        """Add a batch of ``indices`` from ``topk``, and its sparse or dense ``targets``."""
        self._add(ranking.precision(indices, targets, self._k))


class NDCGAtK(_AtK):
    """``functional.ndcg_at_k`` over all batches."""

    def update(self, indices: Tensor, targets: Matrix) -> None:
        """Add a batch of ``indices`` from ``topk``, and its sparse or dense ``targets``."""
        self._add(ranking.ndcg(indices, targets, self._k))

"""The measures as torchmetrics classes. Each gives its function's value on all data seen."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from .. import checks
from ..target.points import Points
from . import sums


class _Ratio(Metric):
    full_state_update = False
    higher_is_better: bool | None = False
    is_differentiable = False
    totals: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("totals", torch.zeros(2, dtype=torch.float64), dist_reduce_fx="sum")

    def compute(self) -> Tensor:
        return sums.ratio(self.totals)

    def _add(self, more: Tensor) -> None:
        # In float64, even after the module around it was cast to half precision.
        self.totals = self.totals.double() + more.detach().to(self.totals.device)


class RelativeError(_Ratio):
    """``functional.relative_error``."""

    def update(self, fitted: Tensor, target: Tensor, *, mask: Tensor | None = None) -> None:
        self._add(sums.squared_error(fitted, target, mask))

    def compute(self) -> Tensor:
        return sums.ratio(self.totals).sqrt()


class LatentError(_Ratio):
    """``functional.latent_error``."""

    def update(self, latent: Tensor, target: Tensor, *, mask: Tensor | None = None) -> None:
        self._add(sums.latent_error(latent, target, mask))

    def compute(self) -> Tensor:
        return sums.ratio(self.totals).sqrt()


class _Support(_Ratio):
    higher_is_better = True
    _wrong_weight: float

    def __init__(self, *, threshold: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._threshold = checks.real_number(threshold, "threshold", 0)

    def update(self, fitted: Tensor, target: Tensor, *, mask: Tensor | None = None) -> None:
        self._add(sums.support(fitted, target, mask, self._threshold, self._wrong_weight))

    def compute(self) -> Tensor:
        return sums.share(self.totals)


class SupportPrecision(_Support):
    """``functional.support_precision``."""

    _wrong_weight = 1.0


class SupportRecall(_Support):
    """``functional.support_recall``."""

    _wrong_weight = 0.0


class SupportF1(_Support):
    """``functional.support_f1``."""

    _wrong_weight = 0.5


class CompressionRatio(_Ratio):
    """``functional.compression_ratio``."""

    def update(self, compressed: nn.Module | Tensor, original: nn.Module | Tensor) -> None:
        self._add(sums.sizes(compressed, original))


class MeanAngularDeviation(_Ratio):
    """``functional.mean_angular_deviation``, over the pairs within each batch."""

    def __init__(self, *, threshold: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._threshold = checks.real_number(threshold, "threshold", -1, 1)

    def update(self, embedded: Points, points: Points) -> None:
        if points.shape[0]:
            self._add(sums.angles(embedded, points, self._threshold))

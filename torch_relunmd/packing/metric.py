"""What a miss in a matrix costs: Σᵢ rowsᵢ · ΔᵢCΔᵢᵀ over its rows Δᵢ."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..models.storage.values import Coded
from .rounding.feedback import Feedback, Swept
from .rounding.tables import Array
from .rounding.widths import DISTORTION, distortion

_LEAST_LOOP_GAIN, _MOST_LOOP_GAIN = 0.1, 0.9
# Samples show the inputs only roughly, so C moves towards its diagonal by this much for each
# input per sample; and all moves towards no knowledge, which counts as so many samples.
_TO_DIAGONAL, _PRIOR_SAMPLES, _LEAST_PRIOR = 0.2, 16, 0.005


class Usage(NamedTuple):
    """What calibration has seen of a layer."""

    gram: Tensor  # of its inputs
    samples: int
    rows: Tensor | None = None  # how much each of its outputs moves the network's

    def normalised_gram(self, like: Tensor) -> Tensor:
        return (self.gram / self.gram.diagonal().mean()).to(like)

    def metric(self, A: Tensor) -> Metric:
        C, prior = self.normalised_gram(A), _LEAST_PRIOR + _PRIOR_SAMPLES / self.samples
        variances = C.diagonal()
        usual = variances[variances > 0].median()
        variances.add_(prior * usual).mul_(1 + _TO_DIAGONAL * len(C) / self.samples)
        C /= variances.mean().clone()
        rows = A.new_ones(len(A))
        if self.rows is not None:
            rows = (self.rows / self.rows.mean()).to(A) + 4 * prior
        return Metric(A, rows / rows.mean(), C)


@dataclass
class Metric:
    """For one ``matrix``. Without ``C``, entries count one by one and nothing is passed on."""

    matrix: Tensor
    rows: Tensor
    C: Tensor | None = None

    def by_row(self, miss: Tensor) -> Tensor:
        weighed = miss * miss if self.C is None else (miss @ self.C).mul_(miss)
        return weighed.sum(1).clamp_(min=0) * self.rows

    def loss(self, miss: Tensor) -> float:
        return float(self.by_row(miss).sum())

    @cached_property
    def energies(self) -> Tensor:
        """What it costs to drop each row."""
        return self.by_row(self.matrix)

    @cached_property
    def feedback(self) -> Feedback | None:
        return None if self.C is None else Feedback(self.C, self.matrix.square().mean(0))

    @property
    def weights(self) -> Tensor:
        """What each entry's own rounding error costs, once errors are passed on."""
        rows = self.rows[:, None]
        return rows if self.feedback is None else rows * self.feedback.weights

    def rounding_losses(self, M: Tensor) -> Array:
        """(rows, widths), for a part ``M`` of the matrix. Errors passed on must be rounded too."""
        gain = 0.0 if self.feedback is None else self.feedback.gain
        shares = DISTORTION / (1 - np.minimum(DISTORTION * gain, _MOST_LOOP_GAIN))
        losses = (M.square() * self.weights).sum(1).cpu().numpy()[:, None] * shares
        if self.C is not None:
            losses[:, 0] = self.energies.cpu().numpy()
        return losses  # type: ignore[no-any-return]

    def spreads(self, bits: float) -> bool:
        """Whether errors that are passed on widen the entries by enough to matter."""
        return (
            self.feedback is not None and distortion(bits) * self.feedback.gain > _LEAST_LOOP_GAIN
        )

    def swept(self, M: Tensor, coded: Coded, exact: Tensor, passes_on: bool) -> Swept:
        if passes_on and self.feedback is not None:
            return self.feedback.swept(M, coded, exact)
        codes, levels = coded.nearest(M)
        return Swept(codes, M, coded.spread(levels) * coded.row_scales().to(torch.float32))

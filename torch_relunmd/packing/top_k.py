"""Order the entries of a big vector by size."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

_SAMPLE = 1 << 14


def largest(sizes: Tensor, count: int) -> Tensor:
    """A boolean mask of the ``count`` largest of the flat ``sizes``."""
    if not 0 < count < len(sizes):
        return torch.full_like(sizes, count > 0, dtype=torch.bool)
    if len(sizes) > 4 * _SAMPLE:
        # A sample brackets the threshold, so that only the entries near it need ordering.
        spread = torch.arange(_SAMPLE, device=sizes.device) * 2654435761 % len(sizes)
        sample = sizes[spread].sort(descending=True).values
        expected = count * _SAMPLE / len(sizes)
        margin = 4 * expected**0.5 + 4
        high = sample[int(expected - margin)] if expected > margin else torch.inf
        chosen = sizes > high
        low = sample[min(int(expected + margin), _SAMPLE - 1)]
        near = ((sizes >= low) ^ chosen).nonzero()[:, 0]
        missing = count - int(chosen.count_nonzero())
        if 0 <= missing <= len(near):
            best = sizes[near].topk(missing, sorted=False).indices
            return chosen.index_fill_(0, near[best], True)
    chosen = torch.zeros_like(sizes, dtype=torch.bool)
    return chosen.index_fill_(0, sizes.topk(count, sorted=False).indices, True)


def rising_squares(values: Tensor) -> Tensor:
    """As float64 on the CPU. NumPy sorts many times faster than torch does there."""
    return torch.from_numpy(np.sort(values.cpu().numpy() ** 2)).double()

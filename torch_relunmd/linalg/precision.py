"""Shield numerical work from the caller's autograd and autocast modes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def exact_arithmetic(device: torch.device) -> Iterator[None]:
    """No graph and no autocast; new tensors are ordinary ones even under inference mode."""
    with torch.inference_mode(False), torch.no_grad(), without_autocast(device):
        yield

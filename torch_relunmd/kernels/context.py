"""Shield numerical work from the caller's autograd and autocast modes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch


@contextmanager
def exact_arithmetic(device: torch.device) -> Iterator[None]:
    """No graph and no autocast; new tensors are ordinary ones even under inference mode."""
    has_autocast = torch.amp.is_autocast_available(device.type)
    no_autocast = torch.autocast(device.type, enabled=False) if has_autocast else nullcontext()
    with torch.inference_mode(False), torch.no_grad(), no_autocast:
        yield

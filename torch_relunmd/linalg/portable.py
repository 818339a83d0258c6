"""Float64 and factorisations on any device: one that lacks them borrows the CPU.

Apple's MPS has no float64, and only a part of ``torch.linalg`` that changes with each release.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_CPU = torch.device("cpu")


@functools.cache
def capable_device(device: torch.device) -> torch.device:
    """``device`` if it has float64, and with it all of ``torch.linalg``; else the CPU."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return _CPU
    return device


def as_float64(tensor: Tensor) -> Tensor:
    """In float64, on its own device or else on the CPU. Come back by ``.to(dtype).to(device)``."""
    return tensor.to(capable_device(tensor.device)).double()


def on_capable_device(function: Callable[..., Any], *tensors: Tensor, **options: Any) -> Any:
    """``function(*tensors, **options)``, whose tensor or tuple of tensors is on their device."""
    if tensors[0].is_cpu:
        return function(*tensors, **options)
    home = tensors[0].device
    result = function(*(tensor.to(capable_device(home)) for tensor in tensors), **options)
    return result.to(home) if isinstance(result, Tensor) else tuple(own.to(home) for own in result)


def qr(A: Tensor) -> tuple[Tensor, Tensor]:
    """Q and R, reduced."""
    Q, R = on_capable_device(torch.linalg.qr, A)
    return Q, R


def svd(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, the singular values and Vᵀ, reduced."""
    U, values, Vh = on_capable_device(torch.linalg.svd, A, full_matrices=False)
    return U, values, Vh


def eigh(A: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors."""
    values, vectors = on_capable_device(torch.linalg.eigh, A)
    return values, vectors

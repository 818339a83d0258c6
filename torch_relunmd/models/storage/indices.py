"""Sorted places in a flattened matrix, in close to the fewest bits (the Elias-Fano code).

Each place is split into low bits, stored as they are, and a high part, stored as a gap in unary:
about 2 + log₂(size / count) bits in all. Where a bitmap is smaller, that is used; if every place
is taken, nothing is stored. The two sizes alone decide the layout.
"""

from __future__ import annotations

import torch
from torch import Tensor


def coded_bytes(count: int, size: int) -> int:
    return -(-_layout(count, size)[1] // 8)


def encode_places(places: Tensor, size: int) -> Tensor:
    """Rising int64 ``places`` below ``size``, as uint8."""
    count, device = len(places), places.device
    bits = torch.zeros(8 * coded_bytes(count, size), dtype=torch.uint8, device=device)
    low, length = _layout(count, size)
    for plane in range(low):
        bits[plane * count : (plane + 1) * count] = places >> plane & 1
    if length:
        ones = (places >> low) + torch.arange(count, device=device) if low else places
        bits[low * count + ones] = 1
    return (bits.view(-1, 8) << _shifts(device)).sum(1, dtype=torch.uint8)


def decode_places(code: Tensor, count: int, size: int) -> Tensor:
    low, length = _layout(count, size)
    if not length:
        return torch.arange(count, device=code.device)
    bits = (code[:, None] >> _shifts(code.device) & 1).flatten()
    places = torch.nonzero_static(bits[low * count :], size=count)[:, 0]
    if low:
        places = places - torch.arange(count, device=code.device)
    for plane in reversed(range(low)):
        places = torch.add(bits[plane * count : (plane + 1) * count], places, alpha=2)
    return places


def _layout(count: int, size: int) -> tuple[int, int]:
    """The low bits of each place, 0 for a bitmap; and the bits in all."""
    if count in (0, size):
        return 0, 0
    if 4 * count > size:
        return 0, size
    low = (size // count).bit_length() - 1
    return low, (low + 1) * count + ((size - 1) >> low)


def _shifts(device: torch.device) -> Tensor:
    return torch.arange(8, dtype=torch.uint8, device=device)

"""The two simple ways to store a matrix in given bytes, against which NMD must earn its place."""

from __future__ import annotations

from bisect import bisect_right
from functools import partial

from .source import Source


def svd_rank(source: Source, nbytes: int) -> int:
    return min(nbytes // (source.width * sum(source.shape)), *source.shape)


def top_k_bytes(source: Source, count: int) -> int:
    """In CSR or CSC, with 2 bytes for each line, and for each index where that suffices."""
    shapes = source.shape, source.shape[::-1]
    return min(2 * m + count * (source.width + (2 if n <= 1 << 16 else 4)) for m, n in shapes)


def top_k_count(source: Source, nbytes: int) -> int:
    return max(0, bisect_right(range(nbytes), nbytes, key=partial(top_k_bytes, source)) - 1)

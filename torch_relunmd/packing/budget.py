"""Share one budget among several matrices."""

from __future__ import annotations

import heapq
from collections.abc import Sequence

import numpy as np

_MOST_SHARE, _LEVELS = 4.0, 120


def sizes_around(even: float, least_share: float) -> list[int]:
    """Where to estimate a matrix's loss, around an ``even`` share of the bytes."""
    return sorted(
        set((even * np.geomspace(least_share, _MOST_SHARE, _LEVELS)).astype(int).tolist())
    )


def shared_out(total: int, curves: Sequence[dict[int, float]]) -> list[int]:
    """Bytes for each curve: each next byte goes where it lowers the summed loss most."""
    sizes = [min(curve) for curve in curves]
    left = total - sum(sizes)

    def best_move(index: int) -> tuple[float, int, int]:
        curve, size = curves[index], sizes[index]
        moves = (
            ((curve[more] - curve[size]) / (more - size), index, more)
            for more in curve
            if size < more <= size + left
        )
        return min(moves, default=(0.0, index, size))

    moves = sorted(map(best_move, range(len(curves))))
    while moves[0][0] < 0:
        _, index, more = moves[0]
        if more - sizes[index] <= left:
            left -= more - sizes[index]
            sizes[index] = more
        heapq.heapreplace(moves, best_move(index))
    spent = sum(sizes)
    return [size + (left * size // spent if spent else left // len(sizes)) for size in sizes]

"""Share one budget among several matrices."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence

import numpy as np

from .source import Source

_MOST_SHARE, _LEVELS = 4.0, 40


def estimated_loss(source: Source, nbytes: int) -> float:
    """The better of the two plain forms; a mix does better, but by a like amount everywhere."""
    rank = source.most_rank("low rank", nbytes)
    sparse = source.sparse_loss(source.most_entries("sparse", 0, nbytes))
    return min(sparse, source.low_rank_loss(rank))


def loss_curve(loss: Callable[[int], float], even: float, least_share: float) -> dict[int, float]:
    """The loss at sizes around an ``even`` share. The largest comes first, to be cached."""
    sizes = (even * np.geomspace(_MOST_SHARE, least_share, _LEVELS)).astype(int).tolist()
    return {size: loss(size) for size in sizes}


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

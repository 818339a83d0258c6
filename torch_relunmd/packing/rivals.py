"""The two simple ways to store a matrix in given bytes, against which NMD must earn its place."""

from __future__ import annotations

from .source import Source


def svd_rank(source: Source, nbytes: int) -> int:
    return source.most_rank("low rank", nbytes)


def top_k_count(source: Source, nbytes: int) -> int:
    """The entries that fit in CSR or CSC, with indices of 2 bytes where those suffice."""

    def count(lines: int, length: int) -> int:
        entry = source.width + (2 if length <= 1 << 16 else 4)
        return max(0, (nbytes - 2 * lines) // entry)

    return max(count(*source.shape), count(*source.shape[::-1]))


def rival_errors(source: Source, nbytes: int) -> tuple[float, float]:
    """The relative errors of truncated SVD and of top-k sparse storage."""
    rank = svd_rank(source, nbytes)
    low_rank = source.low_rank_loss(rank) if rank else source.energy
    sparse = source.sparse_loss(top_k_count(source, nbytes))
    return source.target.relative_error(low_rank), source.target.relative_error(sparse)

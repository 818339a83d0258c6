"""Compress an image or a data set, and see whether a simpler method would do better."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..decomposition import Fit, decompose
from ..io.saving import from_stored_form, stored_form
from ..linalg import exact_arithmetic
from ..models import FactorModel
from ..models.packed import state_bytes
from ..packing.baselines import svd_rank, top_k_bytes, top_k_count
from ..packing.source import Source
from ..table import format_table
from ..target import Matrix, Target, as_target


class Method(NamedTuple):
    """``size`` is a rank, or a number of entries; ``error`` is relative."""

    size: int
    nbytes: int
    error: float
    seconds: float


@dataclass(frozen=True, kw_only=True, repr=False)
class Compression:
    """The result of ``compress``; it prints as a table.

    Attributes:
        fit: The decomposition.
        methods: For "NMD", "SVD" and "top-k": the size, bytes, error and seconds.
    """

    fit: Fit
    methods: dict[str, Method]
    _source: Source

    @property
    def best(self) -> str:
        """The method with the lowest error."""
        return min(self.methods, key=lambda name: self.methods[name].error)

    def reconstruction(self, method: str = "NMD") -> Tensor:
        """The dense (m, n) matrix as that method stores it."""
        if method not in self.methods:
            raise ValueError(f"method must be one of {', '.join(self.methods)}, not {method!r}.")
        source, size = self._source, self.methods[method].size
        with exact_arithmetic(source.target.device):
            if method == "NMD":
                return self.fit.model.rows(slice(None))
            if method == "SVD":
                U, values, Vh = source.svd(size)
                return U[:, :size] * (values[:size] * source.target.scale) @ Vh[:size]
            indices, values, *_ = source.largest_entries(size)
            return source.as_rows(indices, values).to_dense() * source.target.scale

    def __repr__(self) -> str:
        rows = [
            (name, f"{own.size:,} entries" if name == "top-k" else f"rank {own.size}", *own[1:])
            for name, own in self.methods.items()
        ]
        table = format_table(("method", "size", "bytes", "error", "seconds"), rows)
        return (
            table
            if self.best == "NMD"
            else f"{table}\n{self.best} serves this matrix better than NMD."
        )


def compress(
    X: Matrix, rank: int | None = None, *, half: bool = False, **options: Any
) -> Compression:
    """Decompose X (m, n), beside truncated SVD and top-k sparse storage of the same bytes.

    ``options`` go to ``decompose``, but for ``mask``; without ``rank`` or another size,
    ``ratio`` is 0.5. With ``half``, all three store 2 bytes a number, as ``save`` does then.
    """
    if options.get("mask") is not None:
        raise ValueError("SVD and top-k take no mask; use decompose for a masked matrix.")
    started = time.perf_counter()
    with torch.inference_mode(False):
        dtype, device, weights = (
            options.get("dtype"),
            options.get("device"),
            options.pop("weights", None),
        )
        target = as_target(
            X, None, dtype, device, signed=options.get("signed", False), weights=weights
        )
    if rank is None and options.get("max_error") is None and options.get("ratio") is None:
        rank = usual_rank(target, options.get("symmetric", False))
    fit = decompose(target, rank, **options)
    return compared(target, fit, time.perf_counter() - started, half)


def usual_rank(target: Target, symmetric: bool) -> int:
    """The papers' ratio of 0.5, but at least 1."""
    return max(1, target.nnz // (2 * (target.shape[1] if symmetric else sum(target.shape))))


def compared(target: Target, fit: Fit, seconds: float, half: bool) -> Compression:
    model, error = fit.model, fit.error
    nbytes, width = state_bytes(model), 2 if half else target.nonzeros.values.element_size()
    with exact_arithmetic(target.device):
        if half:
            tensors, metadata = stored_form(model, half=True)
            nbytes = sum(tensor.nbytes for tensor in tensors.values())
            loaded = from_stored_form(tensors, metadata)
            assert isinstance(loaded, FactorModel)
            error = loaded.error(target)
        source, started = Source(target, width), time.perf_counter()
        rank = svd_rank(source, nbytes)
        by_svd = target.relative_error(source.low_rank_loss(rank))
        between = time.perf_counter()
        count = min(top_k_count(source, nbytes), target.nnz)
        by_top_k = target.relative_error(source.sparse_loss(count))
    methods = {
        "NMD": Method(model.rank, nbytes, error, seconds),
        "SVD": Method(rank, rank * sum(target.shape) * width, by_svd, between - started),
        "top-k": Method(count, top_k_bytes(source, count), by_top_k, time.perf_counter() - between),
    }
    return Compression(fit=fit, methods=methods, _source=source)

"""The sums behind measures of a top k. The targets stay sparse."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import checks
from ..linalg import as_float64, exact_arithmetic
from ..target import Matrix, SparseRows
from ..target.batches import as_rows, batch_target


def precision(indices: Tensor, targets: Matrix, k: int | None) -> Tensor:
    """The hits, and the places that could have held one."""
    gains = _gains(indices, targets, k)[0]
    return torch.stack([(gains > 0).sum().double(), gains.new_tensor(gains.numel())])


def ndcg(indices: Tensor, targets: Matrix, k: int | None) -> Tensor:
    """The sum of the rows' nDCG, and their number."""
    gains, entries = _gains(indices, targets, k)
    count, k = gains.shape
    if entries is None:
        return gains.new_zeros(2)
    order = entries.values.argsort(descending=True)
    order = order[entries.rows()[order].argsort(stable=True)]
    places = entries.row_starts[:-1, None] + torch.arange(k, device=order.device)
    places = places.where(places < entries.row_starts[1:, None], len(order))
    ideal = as_float64(torch.nn.functional.pad(entries.values[order], (0, 1))[places])
    discounts = 1 / torch.arange(2, k + 2, dtype=gains.dtype, device=gains.device).log2()
    found, best = ((side * discounts).sum(1) for side in (gains, ideal))
    return torch.stack([(found / best.where(best > 0, 1.0)).sum(), gains.new_tensor(count)])


def _gains(indices: Tensor, targets: Matrix, k: int | None) -> tuple[Tensor, SparseRows | None]:
    """The targets at the first k indices of each row; and all of them, unless there is no row."""
    if not isinstance(indices, Tensor) or indices.is_floating_point() or not indices.ndim:
        raise TypeError("indices must be a tensor of integers: the second result of topk.")
    k = checks.whole_number(indices.shape[-1] if k is None else k, "k", 1, indices.shape[-1])
    n = getattr(targets, "shape", (0,))[-1]
    X, top = as_rows(targets, (*indices.shape[:-1], n), "targets"), indices[..., :k].reshape(-1, k)
    if not len(top):
        return as_float64(top), None
    if len(wrong := top[(top < -1) | (top >= n)]):
        raise ValueError(f"indices holds {int(wrong[0])}, but targets has only {n} columns.")
    with exact_arithmetic(top.device):
        entries = batch_target(X, dtype=torch.float32, device=top.device).nonzeros
        starts = torch.arange(0, top.numel() + 1, k, device=top.device)
        columns = top.flatten().int()
        found = entries.values_under(SparseRows(entries.shape, starts, columns, columns))
    return as_float64(found.view_as(top).where(top >= 0, 0)), entries

"""Each measure is a ratio of two sums, which add up over batches and processes."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..linalg import as_float64, capable_device, exact_arithmetic
from ..models.packed import state_bytes
from ..target.points import Points, gram_blocks, unit_rows


def ratio(sums: Tensor) -> Tensor:
    """The first over the second; the first alone where the second is zero."""
    return sums[0] / sums[1].where(sums[1] > 0, 1.0)


def share(sums: Tensor) -> Tensor:
    """The first over the second; 1 where there was nothing to get wrong."""
    return ratio(sums).where(sums[1] > 0, 1.0)


def squared_error(fitted: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
    fitted, target = _known(fitted, target, mask)
    return torch.stack([(fitted - target).square().sum(), target.square().sum()])


def latent_error(latent: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
    latent, target = _known(latent, target, mask)
    if (target < 0).any():
        raise ValueError("The latent error needs a target without negative entries; mask them.")
    return squared_error(latent.where(target > 0, latent.relu()), target, None)


def support(
    fitted: Tensor, target: Tensor, mask: Tensor | None, threshold: float, wrong_weight: float
) -> Tensor:
    """The entries nonzero in both, over a mean of those in ``fitted`` and those in ``target``."""
    found, true = (side.abs() > threshold for side in _known(fitted, target, mask))
    both, found, true = (side.sum().double() for side in (found & true, found, true))
    return torch.stack([both, wrong_weight * found + (1 - wrong_weight) * true])


def sizes(compressed: nn.Module | Tensor, original: nn.Module | Tensor) -> Tensor:
    return torch.tensor([_bytes(compressed), _bytes(original)], dtype=torch.float64, device="cpu")


def angles(embedded: Points, points: Points, threshold: float) -> Tensor:
    """The summed change of angle over pairs with a cosine above ``threshold``; their count."""
    new, old = unit_rows(embedded, "embedded"), unit_rows(points, "points")
    if new.shape[0] != old.shape[0]:
        raise ValueError(f"There are {old.shape[0]} points, but {new.shape[0]} embedded ones.")
    with exact_arithmetic(old.device):
        sums = torch.zeros(2, dtype=torch.float64, device=capable_device(old.device))
        for (rows, before), (_, after) in zip(gram_blocks(old), gram_blocks(new), strict=True):
            near = (before > threshold).triu(rows.start + 1)
            change = before[near].clamp(-1, 1).acos() - after[near].clamp(-1, 1).acos()
            sums[0] += as_float64(change.abs()).sum()
            sums[1] += len(change)
    return sums


def _known(fitted: Tensor, target: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Both as flat float64, without the unknown entries."""
    given = {
        "the reconstruction": fitted,
        "target": target,
        **({} if mask is None else {"mask": mask}),
    }
    for name, tensor in given.items():
        if not isinstance(tensor, Tensor):
            raise TypeError(
                f"{name} must be a tensor such as model(), not a {type(tensor).__name__}."
            )
        if tensor.shape != target.shape:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, but target has {tuple(target.shape)}."
            )
    known = ... if mask is None else mask.to_dense().bool()
    fitted, target = (as_float64(side.to_dense()[known]).flatten() for side in (fitted, target))
    if not (fitted.isfinite().all() and target.isfinite().all()):
        raise ValueError(
            "The reconstruction or the target holds NaN or infinity; mask those entries."
        )
    return fitted, target


def _bytes(stored: nn.Module | Tensor) -> int:
    if isinstance(stored, nn.Module):
        return state_bytes(stored)
    if stored.layout == torch.strided:
        return stored.nbytes
    if stored.layout == torch.sparse_coo:
        return stored._indices().nbytes + stored._values().nbytes
    rows = stored if stored.layout == torch.sparse_csr else stored.t()
    return rows.crow_indices().nbytes + rows.col_indices().nbytes + rows.values().nbytes

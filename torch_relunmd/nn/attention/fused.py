"""The weights that torch's fused attention functions never hand out, computed from their arguments.

They are those before dropout, in at least single precision.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ...linalg import widened, without_autocast
from .layout import Attention


def dot_product(
    output: Tensor,
    inputs: Sequence[int],
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Attention:
    """Takes the arguments of ``scaled_dot_product_attention`` after its own two."""
    groups, diagonal = output.shape[:-2], 0
    if hasattr(attn_mask, "variant"):  # a CausalBias, which holds no entries
        if attn_mask.variant.name == "LOWER_RIGHT":
            diagonal = key.shape[-2] - query.shape[-2]
        attn_mask, is_causal = None, True

    def masked(scores: Tensor, index: tuple[int, ...]) -> Tensor:
        if is_causal:
            future = torch.full_like(scores, -torch.inf).triu_(diagonal + 1)
            scores = scores.tril_(diagonal) + future
        if attn_mask is None:
            return scores
        mask: Tensor = attn_mask.expand(*groups, *scores.shape)[index]
        return scores.where(mask, -torch.inf) if mask.dtype == torch.bool else scores + mask

    return _attention(output, inputs, query, key, scale, masked)


def flex(
    output: Tensor,
    inputs: Sequence[int],
    query: Tensor,
    key: Tensor,
    value: Tensor,
    score_mod: Callable[..., Tensor],
    block_mask: tuple[Any, ...],
    scale: float,
    *_: object,
) -> Attention:
    """Takes the arguments of the operator behind ``flex_attention`` after its own two."""

    def entry(score: Tensor, *index: Tensor) -> Tensor:
        return torch.where(block_mask[-1](*index), score_mod(score, *index), -torch.inf)

    def modified(scores: Tensor, index: tuple[int, ...]) -> Tensor:
        row = torch.vmap(entry, (0, None, None, None, 0))
        sample, head = torch.tensor(index, device=scores.device)
        rows, columns = (torch.arange(size, device=scores.device) for size in scores.shape)
        matrix: Tensor = torch.vmap(row, (0, None, None, 0, None))(
            scores, sample, head, rows, columns
        )
        return matrix

    return _attention(output, inputs, query, key, scale, modified)


def flex_learns_scores(
    query: Tensor, key: Tensor, value: Tensor, score_mod: Callable[..., Tensor], *_: object
) -> bool:
    """Whether ``score_mod`` brings in a tensor that needs gradients."""
    index = torch.zeros((), dtype=torch.int, device=query.device)
    return score_mod(query.new_zeros(()), index, index, index, index).requires_grad


def multi_head(*args: Any, **kwargs: Any) -> Attention:
    """Takes the arguments of ``multi_head_attention_forward``."""
    forward = functional.multi_head_attention_forward
    given = inspect.signature(forward).bind(*args, **kwargs).arguments
    precise: dict[str, Any] = {
        name: widened(value) if isinstance(value, Tensor) and value.is_floating_point() else value
        for name, value in given.items()
    }
    precise.update(training=False, need_weights=True, average_attn_weights=False)
    maps = forward(**precise)[1]
    assert maps is not None
    if given["query"].isfinite().all() and given["key"].isfinite().all():
        maps = maps.nan_to_num()  # a query that may attend to nothing
    return Attention.of_maps(maps if maps.ndim == 4 else maps[None])


def _attention(
    output: Tensor,
    inputs: Sequence[int],
    query: Tensor,
    key: Tensor,
    scale: float | None,
    modified: Callable[[Tensor, tuple[int, ...]], Tensor],
) -> Attention:
    *groups, rows, width = output.shape
    query, key = query.detach(), key.detach()
    factor = query.shape[-1] ** -0.5 if scale is None else scale

    def head(tensor: Tensor, index: tuple[int, ...]) -> Tensor:
        # An axis shorter than the output's is broadcast, or shared by a group of heads.
        tensor = tensor[(None,) * (len(groups) + 2 - tensor.ndim)]
        sizes = zip(index, tensor.shape[:-2], groups, strict=True)
        return widened(tensor[tuple(i * size // whole for i, size, whole in sizes)])

    def matrix(index: tuple[int, ...]) -> Tensor:
        with without_autocast(query.device):
            scores = modified((head(query, index) @ head(key, index).mT).mul_(factor), index)
        return scores.softmax(-1).masked_fill_(scores.amax(-1, keepdim=True).isneginf(), 0)

    return Attention(matrix, groups, rows, width, inputs)

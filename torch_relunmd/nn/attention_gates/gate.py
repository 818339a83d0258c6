"""Attention that scores all keys by their codes, and reads the best.

A query reads the first and the latest keys, which no thin product needs to predict, and picks the
rest. Heads that share keys share one pick, by the sum of their predicted attention.

The keys that stay unread get their predicted weight all together, corrected by how far the true
scores of the picked keys lie from the predicted ones. Their values are predicted from their codes,
and corrected in the same way.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ... import native
from ...linalg import without_autocast
from ...native import attention as kernel
from ..gating.layers import is_eager
from .cache import Codes, KeyValueCache

LEAST_KEYS = 4
LARGEST_CODE = 127
_PRIOR = 16.0  # the values' correction is a mean over the picks and so many zeros
_DEEPEST = 60  # as in the kernel
_QUERIES_AT_ONCE = 32


def always_read(keys: int) -> tuple[int, int]:
    """How many of the first keys, where attention sinks, and how many of the latest."""
    return min(max(1, keys // 8), 4), min(max(1, keys // 8), 8)


class KeyGate(nn.Module):
    """Predicts the scores as (q·query_map)·codeᵀ, where code = round(k·key_map + key_offset).

    It predicts a value as (code, 1)·value_map.

    Each head of keys has its maps, and its entry in ``budgets``: how many keys its queries read.
    A query that may see at most ``keys`` reads all. The fit covered ``context`` positions.
    """

    query_map: Tensor
    key_map: Tensor
    key_offset: Tensor
    value_map: Tensor
    budgets: Tensor

    def __init__(
        self, shape: Sequence[int], keys: int, context: int, device: torch.device | None = None
    ) -> None:
        super().__init__()
        heads, width, value_width, rank = self.shape = tuple(shape)
        self.keys, self.context = keys, context
        self.sinks, self.recent = always_read(keys)
        zeros = torch.inference_mode(False)(
            partial(torch.zeros, dtype=torch.float32, device=device)
        )
        self.register_buffer("query_map", zeros(heads, width, rank))
        self.register_buffer("key_map", zeros(heads, width, rank))
        self.register_buffer("key_offset", zeros(heads, rank))
        self.register_buffer("value_map", zeros(heads, rank + 1, value_width))
        self.register_buffer("budgets", zeros(heads, dtype=torch.int64).fill_(keys))
        self._most_read, self._fingerprint = keys, object()

    def forward(
        self,
        query: Tensor,
        keys: Tensor,
        values: Tensor,
        allowed: Tensor | None,
        scale: float,
        cache: KeyValueCache | None = None,
    ) -> Tensor:
        """Tensors are (batch, heads, tokens, width); the result has its tokens before its heads.

        ``allowed`` is (batch, 1, queries, keys). ``cache`` keeps the codes, if it gave ``keys``.
        """
        (batch, query_heads, _, width), (heads, _, value_width, rank) = query.shape, self.shape
        length = keys.shape[2]
        wanted = (batch, heads, length, self.shape[1]), (batch, heads, length, value_width)
        if (keys.shape, values.shape) != wanted or width != self.shape[1] or query_heads % heads:
            raise ValueError(
                f"This gate is for {heads} heads of keys of width {self.shape[1]}, and got queries "
                f"{tuple(query.shape)}, keys {tuple(keys.shape)} and values {tuple(values.shape)}. "
                "Call nn.gate_attention again, or nn.decompress."
            )
        if not is_eager(query, keys):
            return self._in_torch(query, keys, values, allowed, scale, self.encode(keys))
        kept = cache and cache._codes(keys, rank, self._fingerprint)
        codes, coded = kept or (Codes.for_keys(keys, rank).array, 0)
        tracked = query.requires_grad or keys.requires_grad or values.requires_grad
        library = native.library() if query.is_cpu and query.numel() else None
        if library and not (tracked and torch.is_grad_enabled()):
            *maps, budgets = self._buffers.values()  # as attributes they would cost microseconds
            held = [*(_plain(map_, torch.float32) for map_ in maps), _plain(budgets, torch.int64)]
            settings = coded, self.sinks, self.recent, self.keys, scale, _PRIOR
            output = kernel.attend(library, (query, keys, values, codes, allowed), held, settings)
            if output is not None:
                return output if values.dtype is torch.float32 else output.to(values.dtype)
        codes[..., coded:length] = self.encode(keys[:, :, coded:])
        return self._in_torch(query, keys, values, allowed, scale, codes[..., :length])

    def encode(self, keys: Tensor) -> Tensor:
        with without_autocast(keys.device):
            codes = keys.detach().float() @ self.key_map.float() + self.key_offset[:, None]
        return codes.clamp(-LARGEST_CODE, LARGEST_CODE).round().to(torch.int8).mT

    def may_pick(self, allowed: Tensor) -> Tensor:
        order = allowed.cumsum(-1)
        return allowed & (order > self.sinks) & (order <= order[..., -1:] - self.recent)

    def choose(
        self, query: Tensor, codes: Tensor, allowed: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For scaled queries, as (batch, heads, queries, group, width), give four things.

        They are the logarithm of the predicted attention among the keys that may be picked; the
        positions of the best keys; which of those are read; and which of these were picked.
        """
        is_dense = allowed.sum(-1, keepdim=True) <= self.budgets[:, None, None].clamp(min=self.keys)
        is_open = self.may_pick(allowed)
        thin = query.flatten(2, 3).float() @ self.query_map.float()
        scores = (thin @ codes.float()).unflatten(2, query.shape[2:4])
        scores = scores.masked_fill(~is_open[:, :, :, None], torch.finfo(scores.dtype).min)
        scores = (scores - scores.amax(-1, keepdim=True)).clamp(min=-_DEEPEST)
        shares = scores.softmax(-1).sum(3).where(is_open, torch.where(allowed, torch.inf, -1.0))
        shares, index = shares.topk(min(self._most_read, shares.shape[-1]))
        in_budget = torch.arange(index.shape[-1], device=index.device) < self.budgets[:, None, None]
        read = ~(shares < 0) & (in_budget | is_dense)
        picked = read & ~is_dense & ~shares.isinf()
        return scores.masked_fill(~is_open[:, :, :, None], -torch.inf), index, read, picked

    def _in_torch(
        self,
        query: Tensor,
        keys: Tensor,
        values: Tensor,
        allowed: Tensor | None,
        scale: float,
        codes: Tensor,
    ) -> Tensor:
        (batch, heads, length, _), queries = keys.shape, query.shape[2]
        if allowed is None:
            allowed = query.new_ones((batch, 1, queries, length), dtype=torch.bool)
        wide = torch.promote_types(values.dtype, torch.float32)
        query = (query.to(wide) * scale).unflatten(1, (heads, -1)).transpose(2, 3)
        parts = zip(*(x.split(_QUERIES_AT_ONCE, 2) for x in (query, allowed)), strict=True)
        with without_autocast(query.device):
            outputs = [self._read(some, keys, values, codes, mask) for some, mask in parts]
        return torch.cat(outputs, 2).transpose(1, 2).flatten(2, 3).to(values.dtype)

    def _read(
        self, query: Tensor, keys: Tensor, values: Tensor, codes: Tensor, allowed: Tensor
    ) -> Tensor:
        predicted, index, read, picked = self.choose(query.detach(), codes, allowed)

        def gathered(rows: Tensor) -> Tensor:
            rows = rows.gather(2, index.flatten(2)[..., None].expand(-1, -1, -1, rows.shape[3]))
            rows = rows.unflatten(2, index.shape[2:])
            return rows.where(read[..., None], 0).to(query.dtype)

        scores, picked = query @ gathered(keys).mT, picked[:, :, :, None]
        places = index[:, :, :, None].expand_as(scores)
        guessed, picks = predicted.gather(-1, places), picked.sum(-1, keepdim=True)
        excess = (scores - guessed).where(picked, 0).sum(-1, keepdim=True) / picks.clamp(min=1)
        rest = predicted.scatter(-1, places, guessed.masked_fill(picked, -torch.inf))
        lowest = torch.finfo(torch.float32).min
        unread = (rest.logsumexp(-1, keepdim=True) + excess).where(picks > 0, -torch.inf)
        weights = torch.cat([scores.where(read[:, :, :, None], lowest), unread], -1).softmax(-1)
        unread_weight, part = weights[..., -1:], picked / (picks.to(weights) + _PRIOR)
        output: Tensor = (weights[..., :-1] + unread_weight * part) @ gathered(values)
        mixture = (
            rest.clamp(min=lowest)
            .softmax(-1)
            .scatter_add(-1, places, -part.to(guessed).expand_as(guessed))
        )
        code = (mixture.flatten(2, 3) @ codes.mT.float()).unflatten(2, query.shape[2:4])
        code = torch.cat(
            [code, 1 - part.sum(-1, keepdim=True).to(code).expand_as(code[..., :1])], -1
        )
        return output.addcmul(unread_weight, (code @ self.value_map.float()[:, None]).to(output))

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._most_read = max(self.keys, 0 if self.budgets.is_meta else int(self.budgets.max()))
        self._fingerprint = object()  # so that caches renew their codes

    def extra_repr(self) -> str:
        return f"rank={self.shape[3]}, keys={self.keys}"


def _plain(tensor: Any, dtype: torch.dtype) -> Tensor:
    is_plain = tensor.dtype is dtype and tensor.is_cpu and tensor.is_contiguous()
    plain: Tensor = tensor if is_plain else tensor.to("cpu", dtype).contiguous()
    return plain

"""Stacks of small symmetric positive definite matrices, (k, r, r) and contiguous."""

from __future__ import annotations

import torch
from torch import Tensor

from .. import native


def invert_each(blocks: Tensor) -> Tensor:
    """The inverses; ``blocks`` may be overwritten."""
    library = native.library() if blocks.is_cpu else None
    if library is None:
        inverses: Tensor = torch.linalg.inv_ex(blocks).inverse
        return inverses.contiguous()
    blocks = blocks.contiguous()
    job = native.Blocks(blocks.data_ptr(), None, None, *blocks.shape[:2])
    library.call("nmd_invert_blocks", blocks.dtype, job)
    return blocks


def multiply_each(blocks: Tensor, rows: Tensor, out: Tensor) -> None:
    """Write each of ``rows`` (k, r) times its block into ``out``."""
    library = native.library() if blocks.is_cpu else None
    count, rank = rows.shape
    # The kernel trusts its pointers, and the blocks may come from a saved state.
    if library is None or not (
        blocks.shape == (count, rank, rank)
        and out.shape == rows.shape
        and blocks.dtype == rows.dtype == out.dtype
        and blocks.is_contiguous()
        and rows.is_contiguous()
        and out.is_contiguous()
    ):
        torch.bmm(rows[:, None], blocks, out=out[:, None])
        return
    job = native.Blocks(blocks.data_ptr(), rows.data_ptr(), out.data_ptr(), count, rank)
    library.call("nmd_apply_blocks", blocks.dtype, job)

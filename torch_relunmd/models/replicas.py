"""Keep DDP from broadcasting a packed matrix's fixed codes before every step.

DDP reads a list of buffers to leave out only from the outermost module, which is seldom the one
that was compressed, and it then does not even make them equal at the start. So a hook waits for
DDP to take its module.
"""

from __future__ import annotations

import zlib

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from .packed import PackedMatrix


def share_codes_once(parent: nn.Module, name: str, module: nn.Module | None) -> None:
    if name != "module" or module is None or not isinstance(parent, DistributedDataParallel):
        return
    codes = {
        key: code
        for prefix, matrix in module.named_modules()
        if isinstance(matrix, PackedMatrix)
        for key, code in matrix.named_buffers(prefix)
        if key not in parent.parameters_to_ignore
    }
    if not codes:
        return
    group, device = parent.process_group, next(iter(codes.values())).device
    forms = zlib.crc32(repr([(key, code.shape) for key, code in codes.items()]).encode())
    extremes = torch.tensor([forms, -forms], device=device)
    distributed.all_reduce(extremes, distributed.ReduceOp.MAX, group)
    if extremes.sum():
        raise ValueError(
            "The processes hold differently compressed layers. Compress in one of them, "
            "save_compressed there, and load_compressed in all."
        )
    for code in filter(torch.numel, codes.values()):
        first = code.to(device, copy=True)
        distributed.broadcast(first, group=group, group_src=0)
        if not code.equal(first := first.to(code.device)):
            code.copy_(first)
    parent.parameters_to_ignore.update(codes)


nn.modules.module.register_module_module_registration_hook(share_codes_once)

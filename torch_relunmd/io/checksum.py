"""The checksum of every file that this package writes. docs/files.md defines it."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping

import torch
from torch import Tensor


def checksum(content: object) -> str:
    """Of tensors, texts and numbers, nested in dicts and lists; anything else counts as None.

    It covers each tensor's dtype, shape and values, and not its device or strides, nor the order
    of a dict. So it stays the same through safetensors, ``torch.save`` and JSON.
    """
    return f"sha256:{_digest(content).hex()}"


def verify(content: object, expected: object, path: str | os.PathLike[str]) -> None:
    """Blame ``path`` unless ``content`` has the checksum ``expected``."""
    if checksum(content) != expected:
        raise ValueError(
            f"{path} is damaged: its content does not match its checksum; restore it from a copy, "
            "or save it again."
        )


def _digest(content: object) -> bytes:
    data: bytes | memoryview
    if isinstance(content, Tensor):
        kind, data = f"{content.dtype}{list(content.shape)}", tensor_bytes(content)
    elif isinstance(content, Mapping):
        kind, data = "dict", b"".join(sorted(map(_digest, content.items())))
    elif isinstance(content, list | tuple):
        kind, data = "list", b"".join(map(_digest, content))
    elif isinstance(content, str):
        kind, data = "text", content.encode(errors="surrogatepass")
    elif isinstance(content, float):
        kind, data = "float", content.hex().encode()
    elif isinstance(content, int):
        kind, data = "int", b"%d" % content
    else:
        kind, data = "none", b""
    digest = hashlib.sha256(f"{kind}:".encode())
    digest.update(data)
    return digest.digest()


def tensor_bytes(tensor: Tensor) -> bytes | memoryview:
    if tensor.is_meta or not tensor.numel():
        return b""
    tensor = tensor.detach().cpu()
    if tensor.layout != torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        return _digest([entries.indices(), entries.values()])
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.resolve_conj().resolve_neg()
    # `contiguous` leaves any stride to a dimension of one, which `view` refuses.
    return tensor.contiguous().as_strided([tensor.numel()], [1]).view(torch.uint8).numpy().data

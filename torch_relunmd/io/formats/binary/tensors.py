"""Torch's and safetensors' files."""

from __future__ import annotations

import math
import pickle
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import safetensors
import torch
from torch import Tensor

from ..request import Found, Refusal, Request


def read_torch(request: Request) -> Found:
    if zipfile.is_zipfile(request.path):
        with zipfile.ZipFile(request.path) as archive:
            request.check_size((), sum(member.file_size for member in archive.infolist()))
    try:
        with torch.sparse.check_sparse_tensor_invariants():
            content = torch.load(request.path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as cause:
        raise Refusal(
            "it holds more than tensors, and loading that could run code; save the tensor or a "
            "state_dict alone."
        ) from cause
    if isinstance(content, Tensor):
        request.refuse_key()
    else:
        found = dict(_leaves("", content))
        content = found[request.choose({name: value.shape for name, value in found.items()})]
    tensor: Tensor = content
    request.check_size(tensor.shape, tensor.nbytes if tensor.layout == torch.strided else 0)
    return Found(tensor.detach())


def read_safetensors(request: Request) -> Found:
    with safetensors.safe_open(request.path, framework="pt") as file:
        names = file.keys()
        shapes = {name: file.get_slice(name).get_shape() for name in names}
        key = request.choose(shapes)
        request.check_size(shapes[key], math.prod(shapes[key]))
        tensor: Tensor = file.get_tensor(key)
    request.check_size(tensor.shape, tensor.nbytes)
    return Found(tensor.clone())  # off the mapped file


def _leaves(prefix: str, value: Any) -> Iterator[tuple[str, Tensor]]:
    if isinstance(value, Tensor):
        yield prefix.removesuffix("."), value
    elif isinstance(value, Mapping | list | tuple):
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _leaves(f"{prefix}{name}.", item)

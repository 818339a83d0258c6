"""Models in safetensors files. docs/files.md describes the format."""

from __future__ import annotations

import os
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from ..models import FactorModel, ReLUNMD, SymmetricReLUNMD
from .atomic import write_atomically

_FORMAT = "torch_relunmd"
_VERSION = 1
_DTYPES = {str(d): d for d in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}
# For each factor, the dimension along which one rank-one term lies.
_TERM_DIMENSION = {"W": 0, "H": 1, "U": 0}


def save(model: FactorModel, path: str | os.PathLike[str], *, half: bool = False) -> None:
    """Write ``model`` to ``path``. An existing file stays whole until the new one is complete.

    Args:
        half: Store the factors in float16, at any scale. ``load`` restores the model's dtype.
    """
    if not isinstance(model, ReLUNMD | SymmetricReLUNMD):
        raise TypeError(f"save takes a model, such as fit.model, not a {type(model).__name__}.")
    tensors = {name: value.cpu().contiguous() for name, value in model.state_dict().items()}
    for name, value in tensors.items():
        if not value.isfinite().all():
            raise ValueError(f"The model's {name} holds NaN or infinity, so nothing was written.")
    if half:
        for name in _TERM_DIMENSION.keys() & tensors.keys():
            tensors[name], tensors[f"{name}_scale"] = _halved(tensors[name], _TERM_DIMENSION[name])
    metadata = {
        "format": _FORMAT,
        "format_version": str(_VERSION),
        "model": "ReLUNMD" if isinstance(model, ReLUNMD) else "SymmetricReLUNMD",
        "dtype": str(model._factors()[0].dtype),
        "offset": "learned" if isinstance(model.offset, nn.Parameter) else "fixed",
    }
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def load(path: str | os.PathLike[str], *, device: torch.device | str = "cpu") -> FactorModel:
    """Read a model that ``save`` wrote. No code in the file is run."""
    Path(path).open("rb").close()  # Python's own errors name a missing or unreadable file best
    try:
        with safetensors.safe_open(path, framework="pt") as file, torch.inference_mode(False):
            metadata = file.metadata() or {}
            _check_format(metadata, path)
            names = file.keys()
            try:
                model = _build(metadata, {name: file.get_tensor(name) for name in names})
            except (KeyError, ValueError, TypeError, RuntimeError) as cause:
                raise ValueError(
                    f"{path} is damaged ({type(cause).__name__}: {cause}); save the model again."
                ) from cause
            return model.to(device)
    except safetensors.SafetensorError as cause:
        raise ValueError(
            f"{path} is truncated, or is no safetensors file ({cause}); load reads only complete "
            "files from torch_relunmd.save."
        ) from cause


def _halved(factor: Tensor, dimension: int) -> tuple[Tensor, Tensor]:
    """A float16 factor, and for each of its terms the power of two that restores the size."""
    factor = factor.to(torch.promote_types(factor.dtype, torch.float32))
    exponent = factor.abs().amax(dimension, keepdim=True).frexp().exponent - 1
    scale = exponent.to(factor.dtype).exp2()
    return (factor / scale).half(), scale


def _check_format(metadata: dict[str, str], path: str | os.PathLike[str]) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != _FORMAT or not version.isdecimal():
        raise ValueError(
            f"{path} is a safetensors file, but torch_relunmd.save did not write it; read it with "
            "safetensors.torch.load_file."
        )
    if int(version) > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {_VERSION} that this "
            "torch_relunmd reads; upgrade the package."
        )


def _build(metadata: dict[str, str], tensors: dict[str, Tensor]) -> FactorModel:
    def factor(name: str) -> Tensor:
        stored = tensors.pop(name)
        scale = tensors.pop(f"{name}_scale", None)
        return (stored if scale is None else stored * scale).to(_DTYPES[metadata["dtype"]])

    offset = float(tensors.pop("offset"))
    learn = {"learned": True, "fixed": False}[metadata["offset"]]
    model: FactorModel
    if metadata["model"] == "ReLUNMD":
        model = ReLUNMD.from_factors(factor("W"), factor("H"), offset=offset, learn_offset=learn)
    elif metadata["model"] == "SymmetricReLUNMD":
        model = SymmetricReLUNMD.from_factors(
            factor("U"), offset=offset, learn_offset=learn, diagonal=tensors.pop("diagonal", None)
        )
    else:
        raise ValueError(f"unknown model {metadata['model']!r}")
    if tensors:
        raise ValueError(f"unexpected tensors {sorted(tensors)}")
    return model

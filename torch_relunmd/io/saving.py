"""Save and load models and recordings. docs/files.md describes the format."""

from __future__ import annotations

import json
import math
import os
from pathlib import Path
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor, nn

from .. import checks
from ..kernels.losses import SQUARED, described, from_description
from ..models import (
    FactorModel,
    ModelStack,
    PackedMatrix,
    PackedStack,
    ReLUNMD,
    SignedNMD,
    SymmetricReLUNMD,
)
from ..models.base import read_objective
from ..models.packed import tensors_under
from .container import naming_damage, read_container, write_container
from .labels import Labels, label_metadata, labels_in
from .recording import Recording
from .records import KIND, Folder, records_in, write_records

Saved: TypeAlias = FactorModel | ModelStack | PackedMatrix | PackedStack

_KINDS = ReLUNMD, SignedNMD, SymmetricReLUNMD, PackedMatrix, PackedStack
_DTYPES = {str(d): d for d in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}
# For each factor, the dimension along which one rank-one term lies.
_TERM_DIMENSION = {"W": 0, "H": 1, "U": 0}


def save(
    model: Saved | Recording,
    path: str | os.PathLike[str],
    *,
    half: bool = False,
    row_labels: Labels = None,
    column_labels: Labels = None,
) -> None:
    """Write ``model`` to ``path``. An existing file stays whole until the new one is complete.

    Args:
        model: A model, a stack of them, what ``pack`` returned, or a recorder of attention.
        half: Store the factors in float16, at any scale. ``load`` restores the model's dtype.
            A packed matrix is in float16 already.
        row_labels: A name for each row, kept as text; by default the model's own. A loaded
            model has them, and ``io.load_labels`` gives them back.
        column_labels: A name for each column.
    """
    if isinstance(model, Recording):
        if row_labels is not None or column_labels is not None:
            raise ValueError("A recording takes no labels; give the recorder a tokenizer instead.")
        write_records(model._read(), path)
        return
    tensors, metadata = stored_form(model, half)
    if isinstance(model, FactorModel):
        row_labels = model._labels[0] if row_labels is None else row_labels
        column_labels = model._labels[1] if column_labels is None else column_labels
    write_container(
        path, tensors, metadata | label_metadata(model.shape, row_labels, column_labels)
    )


def stored_form(model: Saved, half: bool) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and the metadata of the file."""
    if isinstance(model, ModelStack):
        return _stored_stack(model, half)
    kind = next((kind for kind in _KINDS if isinstance(model, kind)), None)
    if kind is None:
        raise TypeError(
            f"save takes a model, such as fit.model, not a {type(model).__name__}; for a network, "
            "use nn.save_compressed."
        )
    tensors = dict(model.state_dict())
    for name, value in tensors.items():
        if not value.isfinite().all():
            raise ValueError(f"The model's {name} holds NaN or infinity, so nothing was written.")
    metadata = {"model": kind.__name__}
    if isinstance(model, FactorModel):
        metadata["dtype"] = str(model._factors()[0].dtype)
        metadata["offset"] = "learned" if isinstance(model.offset, nn.Parameter) else "fixed"
        if model.ceiling is not None:
            metadata["ceiling"] = repr(float(model.ceiling))
        _, loss, zero_weight = model._objective
        if (loss, zero_weight) != (SQUARED, 1):
            metadata |= {"loss": described(loss), "zero_weight": repr(zero_weight)}
        if l2 := checks.real_number(model.l2, "model.l2", 0):
            metadata["l2"] = repr(l2)
        for name in _TERM_DIMENSION.keys() & tensors.keys() if half else ():
            tensors[name], tensors[f"{name}_scale"] = _halved(tensors[name], _TERM_DIMENSION[name])
    else:
        metadata["dtype"] = str(model.dtype)
        if isinstance(model, PackedStack):
            metadata["batch_shape"] = json.dumps(model.shape[:-2])
    return tensors, metadata


def load(path: str | os.PathLike[str], *, device: torch.device | str = "cpu") -> Any:
    """Read the model or the ``io.Recording`` that ``save`` wrote. No code in the file is run.

    Args:
        path: The file, or the folder that a recorder writes to.
        device: Where the model is put.
    """
    if Path(path).is_dir():
        if not (folder := Folder(path)):
            raise IsADirectoryError(
                f"{path} is a folder without recorded steps; name a file in it."
            )
        return Recording(folder, device)
    tensors, metadata = read_container(path)
    if metadata.get("model") == KIND:
        with naming_damage(path):
            return Recording(records_in(tensors), device)
    if metadata.get("model") == "network":
        raise ValueError(f"{path} holds a network; use nn.load_compressed(fresh_net, path).")
    with torch.inference_mode(False):
        with naming_damage(path):
            model = from_stored_form(tensors, metadata)
        return model.to(device)


def load_model(path: str | os.PathLike[str]) -> Saved:
    found: Saved | Recording = load(path)
    if isinstance(found, Recording):
        raise ValueError(f"{path} holds a recording, not a model; open it with torch_relunmd.load.")
    return found


def from_stored_form(tensors: dict[str, Tensor], metadata: dict[str, str]) -> Saved:
    if metadata["model"] == "ModelStack":
        members = enumerate(json.loads(metadata["matrices"]))
        models = [_build(own, tensors_under(f"matrices.{i}.", tensors)) for i, own in members]
        return ModelStack(models, json.loads(metadata["batch_shape"]))
    return (_build_packed if metadata["model"].startswith("Packed") else _build)(metadata, tensors)


def _stored_stack(stack: ModelStack, half: bool) -> tuple[dict[str, Tensor], dict[str, str]]:
    forms = [stored_form(cast(FactorModel, model), half) for model in stack.matrices]
    tensors = {
        f"matrices.{i}.{name}": own[name] for i, (own, _) in enumerate(forms) for name in own
    }
    return tensors, {
        "model": "ModelStack",
        "batch_shape": json.dumps(stack.shape[:-2]),
        "matrices": json.dumps([metadata for _, metadata in forms]),
    }


def _halved(factor: Tensor, dimension: int) -> tuple[Tensor, Tensor]:
    """A float16 factor, and for each of its terms the power of two that restores the size."""
    factor = factor.to(torch.promote_types(factor.dtype, torch.float32))
    exponent = factor.abs().amax(dimension, keepdim=True).frexp().exponent - 1
    scale = exponent.to(factor.dtype).exp2()
    return (factor / scale).half(), scale


def _build_packed(metadata: dict[str, str], tensors: dict[str, Tensor]) -> Saved:
    dtype = _DTYPES[metadata["dtype"]]
    if metadata["model"] == "PackedMatrix":
        return PackedMatrix(tensors, dtype, trainable=False)
    batch_shape = json.loads(metadata["batch_shape"])
    states = (tensors_under(f"matrices.{i}.", tensors) for i in range(math.prod(batch_shape)))
    return PackedStack([PackedMatrix(state, dtype, False) for state in states], batch_shape)


def _build(metadata: dict[str, str], tensors: dict[str, Tensor]) -> FactorModel:
    def factor(name: str) -> Tensor:
        stored = tensors.pop(name)
        scale = tensors.pop(f"{name}_scale", None)
        return (stored if scale is None else stored * scale).to(_DTYPES[metadata["dtype"]])

    offset = float(tensors.pop("offset"))
    learn = {"learned": True, "fixed": False}[metadata["offset"]]
    ceiling = float(metadata["ceiling"]) if "ceiling" in metadata else None
    model: FactorModel
    if metadata["model"] in ("ReLUNMD", "SignedNMD"):
        kind = ReLUNMD if metadata["model"] == "ReLUNMD" else SignedNMD
        model = kind.from_factors(factor("W"), factor("H"), offset=offset, learn_offset=learn)
    elif metadata["model"] == "SymmetricReLUNMD":
        model = SymmetricReLUNMD.from_factors(
            factor("U"),
            offset=offset,
            learn_offset=learn,
            diagonal=tensors.pop("diagonal", None),
        )
    else:
        raise ValueError(f"unknown model {metadata['model']!r}")
    if tensors:
        raise ValueError(f"unexpected tensors {sorted(tensors)}")
    loss = from_description(metadata["loss"]) if "loss" in metadata else SQUARED
    zero_weight = float(metadata.get("zero_weight", 1))
    model.l2 = checks.real_number(float(metadata.get("l2", 0)), "l2", 0)
    model.row_labels, model.column_labels = labels_in(metadata)
    return model._adopt(read_objective(model._signed, ceiling, loss, zero_weight))

"""What each command does. Each returns whether it ran to its end."""

from __future__ import annotations

import json
import sys
import time
import warnings
from argparse import Namespace
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

import torch

from ..decomposition import decompose
from ..io import LabelledMatrix, load_labels, read_labelled, save
from ..io.atomic import checked_destination, replacing
from ..io.labels import label_metadata, short_numbers, write_csv, write_factor
from ..io.saving import Saved, load_model
from ..io.writing import write_matrix
from ..kernels.losses import KL, Huber, described, read_loss
from ..models import FactorModel, ModelStack, PackedMatrix, PackedStack
from ..models.components import Rotation
from ..models.packed import state_bytes
from ..target import Target, without_nan
from ..tasks.comparison import compared, usual_rank

_READING = (
    "format", "key", "delimiter", "decimal", "header", "row_labels", "missing", "empty_rows",
    "totals", "columns", "first_id", "repeats", "max_bytes",
)  # fmt: skip
_FITTING = (
    "rank", "ratio", "max_error", "solver", "symmetric", "exact_diagonal", "signed", "offset", "l2",
    "max_time", "max_iter", "tol", "seed", "ceiling", "zero_weight",
)  # fmt: skip
_ROTATIONS: dict[str, Rotation] = {"principal": None, "varimax": "varimax"}


def fit(options: Namespace) -> bool:
    if options.output is not None:
        for source in filter(None, (options.file, options.weights)):
            _check_output(options.output, source)
    loss = read_loss(options.loss)
    if options.loss_scale is not None:
        if not isinstance(loss, Huber | KL):
            raise ValueError("--loss-scale belongs to --loss huber or --loss kl.")
        loss = type(loss)(options.loss_scale)
    target, labels, reading = _read(options)
    if options.rank is None and options.ratio is None and options.max_error is None:
        options.rank = usual_rank(target, options.symmetric)
    started = time.perf_counter()
    result = decompose(target, loss=loss, **_given(options, _FITTING))
    seconds, finished = time.perf_counter() - started, result.stop_reason != "interrupted"
    if options.output is not None:
        save(result.model, options.output, half=options.half, **labels)
    facts = _facts(result.model) | {
        **reading,
        "nnz": target.nnz,
        "error": result.error,
        "n_iter": result.n_iter,
        "stop_reason": result.stop_reason,
        "seconds": seconds,
        "output": options.output and str(options.output),
    }
    table = f"error {result.error:.4g} at rank {result.model.rank}"
    if options.l2 == "auto":  # it is no fit for storage, so the rivals would say nothing
        table += f"; chose l2 {result.l2:.4g}, with zeros of weight {result.model.zero_weight:.3g}"
    elif finished and target.mask is None:  # the rivals take no mask
        comparison = compared(target, result, seconds, options.half)
        methods = {name: method._asdict() for name, method in comparison.methods.items()}
        facts |= {"error": methods["NMD"]["error"], "nbytes": methods["NMD"]["nbytes"]}
        facts["methods"], table = methods, str(comparison)
    (m, n), saved = target.shape, f"\nSaved {options.output}" if options.output else ""
    summary = f"{m}x{n}, {target.nnz:,} nonzeros; {result.n_iter} steps ({result.stop_reason})"
    report = f"{options.file.name}: {summary}\nRead as {reading['read_as']}.\n{table}{saved}"
    print(json.dumps(facts) if options.json else report)
    return finished


def info(options: Namespace) -> bool:
    facts = _facts(load_model(options.model)) | {"file_bytes": options.model.stat().st_size}
    rows, columns = load_labels(options.model)
    facts |= {"row_labels": rows is not None, "column_labels": columns is not None}
    lines = (f"{name}: {value}" for name, value in facts.items())
    print(json.dumps(facts) if options.json else "\n".join(lines))
    return True


def expand(options: Namespace) -> bool:
    _check_output(options.output, options.model)
    model = load_model(options.model)
    if isinstance(model, ModelStack | PackedStack):
        raise ValueError(
            f"{options.model} holds a stack; save one of its matrices, and expand that."
        )
    write_matrix(model, options.output, options.latent)
    return True


def factors(options: Namespace) -> bool:
    paths = [path for path in (options.rows, options.columns) if path is not None]
    for path in paths:
        _check_output(path, options.model)
    if not paths or len(set(map(checked_destination, paths))) < len(paths):
        raise ValueError("name a file for --rows, another for --columns, or both.")
    model = _factor_model(options.model)
    W, H = model.components(_ROTATIONS[options.rotation]) if options.rotation else model._factors()
    rows, columns = model.row_labels, model.column_labels
    sides = (options.rows, W, rows, "row"), (options.columns, H.T, columns, "column")
    with ExitStack() as files:  # neither file is replaced unless both were written
        for path, factor, labels, corner in sides:
            if path is not None:
                write_factor(files.enter_context(replacing(path)), factor, labels, corner)
    return True


def components(options: Namespace) -> bool:
    rotation = _ROTATIONS[options.rotation]
    tops = _factor_model(options.model).top_labels(options.top, rotation=rotation, of=options.of)
    lines = (f"component_{at}: {', '.join(map(str, top))}" for at, top in enumerate(tops))
    print(json.dumps(tops) if options.json else "\n".join(lines))
    return True


def topk(options: Namespace) -> bool:
    if options.output is not None:
        for source in filter(None, (options.model, options.exclude)):
            _check_output(options.output, source)
    model = _factor_model(options.model)
    names = [own or range(side) for own, side in zip(model._labels, model.shape, strict=True)]
    positions = {str(name): at for at, name in enumerate(names[0])}
    if unknown := [name for name in options.rows or () if name not in positions]:
        raise ValueError(f"the model has no row {unknown[0]!r}; its first is {names[0][0]!r}.")
    rows = [positions[name] for name in options.rows] if options.rows else range(model.shape[0])
    seen: Any = options.exclude and read_labelled(options.exclude, **_given(options, _READING))
    values, columns = model.topk(list(rows), min(options.top, model.shape[1]), exclude=seen)
    lines = (
        [names[0][row], names[1][column], score]
        for row, own_columns, scores in zip(rows, columns, values, strict=True)
        for column, score in zip(own_columns.tolist(), short_numbers(scores), strict=True)
        if column >= 0
    )
    with replacing(options.output) if options.output else nullcontext(sys.stdout.buffer) as file:
        labels = [label for own in model._labels for label in own or ()]
        write_csv(file, ["row", "column", "score"], lines, labels if options.output else ())
    return True


def _factor_model(path: Path) -> FactorModel:
    model = load_model(path)
    if isinstance(model, ModelStack):
        raise ValueError(f"{path} holds a stack; save one of its models, and use that.")
    if not isinstance(model, FactorModel):
        raise ValueError(f"{path} holds a packed matrix, not just factors; use expand.")
    return model


def _read(options: Namespace) -> tuple[Target, dict[str, Any], dict[str, str]]:
    """The matrix, its labels as ``save`` takes them, and how the file was read."""
    try:
        device = torch.empty(0, device=options.device).device
    except (RuntimeError, AssertionError) as cause:
        said = str(cause).partition("\n")[0][:150]
        raise ValueError(f"--device {options.device} is not available ({said}); use cpu.") from None
    found = read_labelled(options.file, **_given(options, _READING))
    X = found.matrix
    mask = without_nan(X) if options.skip_nan else None
    dtype = torch.float64 if options.float64 else torch.float32
    weights = None if options.weights is None else _weights_for(found, options)
    target = Target(
        X, mask=mask, weights=weights, dtype=dtype, device=device, signed=options.signed
    )
    labels = {} if options.output is None else _storable_labels(found)
    return target, labels, {"format": found.format, "read_as": found.description}


def _weights_for(found: LabelledMatrix, options: Namespace) -> torch.Tensor:
    """A file of the matrix's own kind is read with the same options."""
    is_alike = options.weights.suffixes == options.file.suffixes
    weights = read_labelled(options.weights, **_given(options, _READING if is_alike else ()))
    for side in "row_labels", "column_labels":
        theirs, ours = getattr(weights, side), getattr(found, side)
        if theirs and ours and theirs != ours:
            raise ValueError(f"{options.weights} must list the {side} of {options.file}, in order.")
    return weights.matrix


def _storable_labels(found: LabelledMatrix) -> dict[str, Any]:
    try:
        label_metadata(found.matrix.shape, found.row_labels, found.column_labels)
    except ValueError:
        warnings.warn("the labels are too long for a model's file, so it gets none.", stacklevel=1)
        return {}
    return {"row_labels": found.row_labels, "column_labels": found.column_labels}


def _given(options: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _check_output(output: Path, source: Path) -> None:
    """Before the work, not after it."""
    if checked_destination(output).exists() and output.samefile(source):
        raise ValueError(f"that would overwrite the input {source}; choose another name.")


def _facts(model: Saved) -> dict[str, Any]:
    facts: dict[str, Any] = {"model": type(model).__name__, "shape": list(model.shape)}
    if isinstance(model, FactorModel):
        facts |= {"rank": model.rank, "offset": float(model.offset.detach())}
        facts |= {} if model.ceiling is None else {"ceiling": model.ceiling}
        name, settings = json.loads(described(read_loss(model.loss)))
        facts |= {"loss": name.lower(), "zero_weight": model.zero_weight, "l2": model.l2}
        facts |= {f"loss_{key}": value for key, value in settings.items()}
    elif isinstance(model, PackedMatrix):
        facts |= {"rank": model.rank, "form": model.form, "remainder": model.remainder}
    first = model.matrices[0] if isinstance(model, ModelStack) else model
    dtype = first._factors()[0].dtype if isinstance(first, FactorModel) else first.dtype
    return facts | {"dtype": str(dtype).removeprefix("torch."), "nbytes": state_bytes(model)}

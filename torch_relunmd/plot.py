"""Pictures of fits and recordings. Each needs the extra ``plot``, and returns a figure."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .decomposition import Fit
from .extras import optional_module
from .io import Recording
from .models import FactorModel, PackedMatrix
from .target import Matrix, Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .tasks import RankChoice

__all__ = ["attention", "history", "rank_choice", "reconstruction"]

_MOST_SIDE = 1024
_PANEL_INCHES, _INCHES_A_LABEL, _MOST_LABELS, _FEW_LABELS, _MOST_CELLS = 2.6, 0.115, 64, 12, 200
# How tokenizers write a space and a new line.
_MARKS = str.maketrans({"Ġ": " ", "▁": " ", "Ċ": "\\n", "\n": "\\n"})


def history(fits: Fit | Mapping[str, Fit], *, ax: Axes | None = None) -> Figure:
    """Error against time, on log scales, for one fit or several by name.

    Args:
        fits: What ``decompose`` returned, or a dict of such results.
        ax: The axes to draw on; by default, those of a new figure.
    """
    axes: Any = ax or _subplots(1, (5.5, 4))[0]
    for name, fit in fits.items() if isinstance(fits, Mapping) else [("fit", fits)]:
        _, seconds, errors = zip(*fit.history, strict=True)
        axes.loglog(seconds, [error or math.nan for error in errors], label=name)
    axes.set(xlabel="seconds", ylabel="relative error")
    axes.legend(fontsize="small")
    figure: Figure = axes.figure
    return figure


def rank_choice(choice: RankChoice, *, ax: Axes | None = None) -> Figure:
    """The errors on held-out and on fitted entries against the rank, with the chosen rank marked.

    Args:
        choice: What ``tasks.choose_rank`` returned.
        ax: The axes to draw on; by default, those of a new figure.
    """
    axes: Any = ax or _subplots(1, (5.5, 4))[0]
    for name, errors in ("held out", choice.errors), ("fitted", choice.training_errors):
        axes.semilogy(list(errors), [e or math.nan for e in errors.values()], "o-", label=name)
    axes.axvline(choice.rank, color="grey", linestyle=":", label=f"rank {choice.rank}")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel="rank", ylabel="relative error")
    axes.legend(fontsize="small")
    figure: Figure = axes.figure
    return figure


def reconstruction(
    X: Matrix,
    fitted: FactorModel | PackedMatrix | Tensor,
    *,
    axes: Sequence[Axes] | None = None,
    gamma: float = 1.0,
) -> Figure:
    """X, its reconstruction and their difference. Of a longer side, 1,024 evenly spaced are shown.

    Args:
        fitted: A model, a packed matrix or a dense tensor; (m, n), like X.
        axes: Three to draw on.
        gamma: Below 1, it brings out small entries.
    """
    target = Target(X, signed=True, device="cpu")
    (m, n), entries = target.shape, target.nonzeros
    if tuple(fitted.shape) != (m, n):
        raise ValueError(f"X has shape {(m, n)}, but its reconstruction has {tuple(fitted.shape)}.")
    rows, step = range(0, m, -(-m // _MOST_SIDE)), -(-n // _MOST_SIDE)
    true = (
        torch.cat([entries.row_range(slice(i, i + 1)).to_dense()[:, ::step].clone() for i in rows])
        * target.scale
    )
    with torch.no_grad():
        pieces = (list(rows[i : i + 64]) for i in range(0, len(rows), 64))
        take = fitted.__getitem__ if isinstance(fitted, Tensor) else fitted.rows
        shown = torch.cat([take(piece)[:, ::step].to(true, copy=True) for piece in pieces])
    panels: Any = _subplots(3, (12, 3.8)) if axes is None else axes
    colours = optional_module("matplotlib.colors", "matplotlib", "plot")
    values = colours.PowerNorm(gamma, min(0.0, float(true.min())), float(true.max()) or 1.0)
    misses = colours.CenteredNorm(halfrange=float((shown - true).abs().max()) or 1.0)
    pictures = (
        ("matrix", true, values, "magma"),
        ("reconstruction", shown, values, "magma"),
        ("difference", shown - true, misses, "RdBu_r"),
    )
    for panel, (title, matrix, norm, palette) in zip(panels, pictures, strict=True):
        image = panel.imshow(matrix.numpy(), palette, norm, aspect="auto", extent=(0, n, m, 0))
        panel.set_title(title)
        panel.figure.colorbar(image, ax=panel)
    figure: Figure = panels[0].figure
    return figure


def attention(
    recording: Recording,
    step: int,
    layer: str | int,
    tokens: Sequence[object] | Tensor | None = None,
    *,
    heads: Sequence[int] | int | None = None,
    sample: int = 0,
    gamma: float = 0.5,
    figure: Figure | None = None,
) -> Figure:
    """A panel for each head of a ``layer`` in a ``step``: queries down, and keys across.

    In a long sequence, a cell shows the largest weight among several tokens.

    Args:
        recording: A recorder, or what ``load`` gave.
        tokens: A label for each key, or each query. The default is the recorded tokens.
        heads: Which to draw; by default, all.
        sample: A position in the batch.
        gamma: Below 1, it brings out small weights.
        figure: An empty one to draw on. It is resized to fit.
    """
    chosen = [heads] if isinstance(heads, int) else heads
    if chosen is None:
        chosen = range(len(recording._layer(step, layer).maps[0]))
    maps = torch.stack([recording.get(step, layer, head, sample=sample) for head in chosen]).cpu()
    sides = maps.shape[1:]
    labels = _labels(tokens, recording.tokens(step, layer, sample=sample), sides)
    cell = [-(-side // _MOST_CELLS) for side in sides]
    shown = torch.nn.functional.max_pool2d(maps, cell, ceil_mode=True)
    height, width = (
        max(_PANEL_INCHES * min(1, 0.2 + side / 8), _INCHES_A_LABEL * len(names))
        for side, names in zip(sides, labels, strict=True)
    )
    rows = -(-len(maps) // math.ceil(math.sqrt(len(maps) * min(height / width, 1))))
    columns = -(-len(maps) // rows)
    if figure is None:
        figure = optional_module("matplotlib.pyplot", "matplotlib", "plot").figure(
            layout="constrained"
        )
    figure.set_size_inches(columns * (width + 0.1) + 2, rows * (height + 0.3) + 1.4)
    colours = optional_module("matplotlib.colors", "matplotlib", "plot")
    norm = colours.PowerNorm(gamma, min(0.0, float(maps.min())), float(maps.max()) or 1.0)
    extent = -0.5, shown.shape[2] * cell[1] - 0.5, shown.shape[1] * cell[0] - 0.5, -0.5
    for at, (head, matrix) in enumerate(zip(chosen, shown, strict=True)):
        panel = figure.add_subplot(rows, columns, at + 1, frame_on=False)
        image = panel.imshow(
            matrix.numpy(), "magma", norm, aspect="auto", extent=extent, interpolation="nearest"
        )
        panel.set_title(f"head {head}", fontsize="medium")
        _label(panel.yaxis, labels[0], at % columns == 0)
        _label(panel.xaxis, labels[1], at + columns >= len(maps), rotation=90)
    figure.colorbar(image, ax=figure.axes, shrink=min(1, 1.5 / rows))
    figure.suptitle(f"{recording._name(layer) or 'the network'}, step {step}")
    figure.supxlabel("key")
    figure.supylabel("query")
    return figure


def _labels(given: Any, recorded: Any, sides: Sequence[int]) -> list[dict[int, str]]:
    """The queries' and the keys', by position. Only a square map's keys are the recorded tokens."""
    recorded = [str(token).translate(_MARKS).strip() for token in recorded or ()]
    labels: list[list[str]] = [recorded, recorded if sides[0] == sides[1] else []]
    if given is not None:
        given = given.flatten().tolist() if isinstance(given, Tensor) else given
        if isinstance(given, str) or len(given) not in sides:
            raise ValueError(
                f"tokens must be a list with a label for each of the {sides[1]} keys or the "
                f"{sides[0]} queries, but is a {type(given).__name__} of length {len(given)}."
            )
        texts = [str(token).replace("\n", "\\n") for token in given]
        labels = [texts if len(texts) == n else old for n, old in zip(sides, labels, strict=True)]
    return [
        dict(enumerate(names))
        if len(names) <= _MOST_LABELS
        else {at: f"{names[at]} ({at})" for at in range(0, len(names), len(names) // _FEW_LABELS)}
        for names in labels
    ]


def _label(axis: Any, labels: dict[int, str], is_outer: bool, **style: Any) -> None:
    if not is_outer:
        axis.set_ticks([])
    elif labels:
        texts = [text[-24:] for text in labels.values()]
        axis.set_ticks(list(labels), texts, fontsize=7, parse_math=False, **style)
    else:
        axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def _subplots(count: int, size: tuple[float, float]) -> Any:
    pyplot = optional_module("matplotlib.pyplot", "matplotlib", "plot")
    return pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]

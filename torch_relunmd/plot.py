"""Pictures of fits. They need the extra ``plot``; each returns a matplotlib figure."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .decomposition import Fit
from .extras import optional_module
from .models import FactorModel, PackedMatrix
from .target import Matrix, Target

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .tasks import RankChoice

__all__ = ["history", "rank_choice", "reconstruction"]

_MOST_SIDE = 1024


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
        axes.semilogy(list(errors), [own or math.nan for own in errors.values()], "o-", label=name)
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
        shown = torch.cat([take(own)[:, ::step].to(true, copy=True) for own in pieces])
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


def _subplots(count: int, size: tuple[float, float]) -> Any:
    pyplot = optional_module("matplotlib.pyplot", "matplotlib", "plot")
    return pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]

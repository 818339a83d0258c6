"""Rerun the papers' experiments, print ours beside their figures, and draw error against time."""

from typing import Any

import torch
from common import matrices, published
from common.harness import RANKS, Bench, main, show
from torch import Tensor

import torch_relunmd as nmd

_GENERAL = (*published.SOLVERS, "nmdt", "cd", "auto")
_SMALL = "phantom", "satellite", "trec11", "beaconfd"


def compression(bench: Bench, names: tuple[str, ...] = _SMALL) -> None:
    rows = []
    for name, X in bench.matrices(names).items():
        fits = {
            solver: nmd.decompose(
                X, RANKS[name], solver=solver, tol=0, device=bench.device, **bench.budget()
            )
            for solver in bench.chosen(_GENERAL)
        }
        theirs = dict(zip(published.SOLVERS, published.COMPRESSION[name], strict=True))
        cells = (
            f"{100 * f.error:.3g}" + (f" ({theirs[s]})" if s in theirs else "")
            for s, f in fits.items()
        )
        rows.append((name, *cells))
        bench.picture(nmd.plot.history(fits), f"compression-{name}.png")
    show(
        f"Error in % after {bench.seconds:g} s (published, 120 s)",
        ("matrix", *bench.chosen(_GENERAL)),
        rows,
    )


def compression_large(bench: Bench) -> None:
    compression(bench, tuple(name for name in RANKS if name not in _SMALL))


def completion(bench: Bench) -> None:
    size, rank = (100, 3) if bench.quick else (1000, 20)
    for noise, goal in (0.0, 1e-9), (0.01, 1e-2):
        X, hidden = (side.to(bench.device) for side in matrices.completion(size, rank, 0, noise))
        fits, rows = {}, []
        for solver in (*published.SOLVERS, "auto"):
            fit = fits[solver] = nmd.decompose(X, rank, solver=solver, tol=goal, **bench.budget(3))
            miss = float((fit.model.latent().detach() - hidden).norm() / hidden.norm())
            theirs = (
                published.COMPLETION_STEPS.get(solver, ""),
                published.COMPLETION_SECONDS.get(solver, ""),
            )
            rows.append(
                (
                    solver,
                    fit.n_iter,
                    fit.history[-1].seconds,
                    fit.error,
                    miss,
                    *(() if noise else theirs),
                )
            )
        header = "solver", "steps", "seconds", "error", "error in WH"
        theirs_header = () if noise else ("authors' steps", "published seconds")
        show(
            f"Completion, {size}×{size}, rank {rank}, noise {noise:g}, to {goal:g}",
            header + theirs_header,
            rows,
        )
        bench.picture(nmd.plot.history(fits), f"completion-noise-{noise:g}.png")


def symmetric(bench: Bench) -> None:
    rows = []
    options: dict[str, Any] = {
        "symmetric": True,
        "max_iter": 5 if bench.quick else 1000,
        "stall": 0,
    }
    for (size, planted, share), by_rank in published.SYMMETRIC.items():
        X = matrices.thresholded_gram(size, planted, share, 0).float().to(bench.device)
        learned = nmd.decompose(X, planted, offset="learn", **options)
        for rank, (aapb, apb) in by_rank.items():
            fits = {
                f"{name.upper()}, {norm}": nmd.decompose(
                    X, rank, solver=name, solver_options={"norm": norm}, **options
                )
                for name in ("apb", "aapb")
                for norm in ("frobenius", "spectral")
            }
            rows.append(
                (
                    f"{size}, {planted}, {share:g}",
                    rank,
                    *(fit.error for fit in fits.values()),
                    apb,
                    aapb,
                    learned.error,
                )
            )
        bench.picture(
            nmd.plot.history(fits | {"auto, learned offset": learned}),
            f"symmetric-{size}-{share:g}.png",
        )
    header = "m, r̄, p", "rank", *fits, "published APB", "published AAPB", "learned offset, rank r̄"
    show("Thresholded Gram matrices, 1,000 steps or an error of 1e-4", header, rows)


def graphs(bench: Bench) -> None:
    rows = []
    for name, (points, _) in bench.labelled_points().items():
        (rank, *theirs), graph = published.GRAPHS[name], nmd.tasks.similarity_graph(points)
        graph = graph.to(bench.device)
        aapb = nmd.decompose(graph, rank, symmetric=True, solver="aapb", max_iter=100)
        best = nmd.decompose(
            graph, rank, symmetric=True, offset="learn", exact_diagonal=True, **bench.budget()
        )
        nmf = symmetric_nmf(graph.to_dense(), rank, 5 if bench.quick else 500)
        halved_squares = (error**2 / 2 for error in (aapb.error, nmf, best.error))
        rows.append((name, rank, *halved_squares, *theirs))
    header = "graph", "rank", "AAPB", "symmetric NMF", "ours", "published AAPB", "published NMF"
    show("½e² on similarity graphs; ours has a learned offset and an exact diagonal", header, rows)


def symmetric_nmf(A: Tensor, rank: int, steps: int) -> float:
    """The error of UUᵀ with U ≥ 0, by damped multiplicative updates."""
    U = torch.rand(len(A), rank, generator=torch.Generator().manual_seed(0)).to(A)
    U *= 2 * (A.mean() / rank).sqrt()
    for _ in range(steps):
        U = (U * (0.5 + 0.5 * (A @ U) / (U @ (U.T @ U)))).clamp(min=1e-10)
    return float((A - U @ U.T).norm() / A.norm())


if __name__ == "__main__":
    experiments = compression, compression_large, completion, symmetric, graphs
    main(__doc__, {own.__name__: own for own in experiments})

"""The default solver's error and speed, against the papers and against plain NumPy eBCD."""

import statistics
import time
from contextlib import AbstractContextManager
from functools import partial
from unittest import mock

import torch
from common import matrices, published
from common.dense_ebcd import dense_ebcd
from common.harness import RANKS, Bench, geometric_mean, main, show

import torch_relunmd as nmd
from torch_relunmd import native
from torch_relunmd.kernels import Factors, residual_pass
from torch_relunmd.kernels.cpu.skipping import Skipping

_TEXTS = "k1b", "hitech"


def errors(bench: Bench) -> None:
    rows = []
    for name, X in bench.matrices(RANKS).items():
        fit = nmd.decompose(X, RANKS[name], tol=0, device=bench.device, **bench.budget())
        rows.append((name, RANKS[name], 100 * fit.error, min(published.COMPRESSION[name])))
    show(
        f"Error in % after {bench.seconds:g} s",
        ("matrix", "rank", "ours", "best published, 120 s"),
        rows,
    )


def defaults(bench: Bench) -> None:
    rows = []
    for name, X in bench.matrices(RANKS).items():
        limit = 5 if bench.quick else None
        seconds, fit = bench.timed(
            partial(nmd.decompose, X, RANKS[name], max_iter=limit, device=bench.device)
        )
        rows.append((name, 100 * fit.error, seconds, fit.stop_reason))
    show("With no options", ("matrix", "error in %", "seconds", "stop reason"), rows)


def baseline(bench: Bench) -> None:
    rows, ratios = [], []
    for name, X in bench.matrices(RANKS).items():
        goal, steps = dense_ebcd(X.toarray().astype(float), RANKS[name], bench.seconds)
        reach = partial(nmd.decompose, X, RANKS[name], tol=goal, max_time=60, device=bench.device)
        time.sleep(bench.seconds / 20)  # NumPy's threads spin on for a while
        reach()  # warms the device up
        runs = [bench.timed(partial(reach, seed=seed)) for seed in range(1 if bench.quick else 5)]
        assert all(fit.error <= goal for _, fit in runs)
        seconds = statistics.median(own for own, _ in runs)
        ratios.append(bench.seconds / seconds)
        rows.append(
            (
                name,
                100 * goal,
                steps,
                seconds,
                statistics.median(f.n_iter for _, f in runs),
                ratios[-1],
            )
        )
    header = "matrix", "eBCD's error in %", "its steps", "our seconds", "our steps", "times sooner"
    summary = ("geometric mean", "", "", "", "", geometric_mean(ratios))
    show(
        f"Time to NumPy eBCD's error after {bench.seconds:g} s; median over seeds",
        header,
        [*rows, summary],
    )


def exact(bench: Bench) -> None:
    size, rank = (100, 3) if bench.quick else (1000, 20)
    X, hidden = (side.to(bench.device) for side in matrices.completion(size, rank, 0))
    fit = nmd.decompose(X, rank, tol=1e-9)
    miss = (fit.model.latent().detach() - hidden)[hidden < 0].norm() / hidden[hidden < 0].norm()
    eye = nmd.decompose(torch.eye(size, dtype=torch.float64), 3, tol=1e-2, device=bench.device)
    rows = [
        (f"completion, rank {rank}", fit.error, fit.history[-1].seconds, float(miss)),
        ("identity, rank 3", eye.error, eye.history[-1].seconds),
    ]
    show(
        f"{size}×{size} in float64",
        ("problem", "error", "seconds", "error in hidden entries"),
        rows,
    )


def late_in_a_fit(bench: Bench, X: object, rank: int) -> tuple[nmd.Target, Factors]:
    target = nmd.Target(X, device=bench.device)
    model = nmd.decompose(target, rank, max_iter=2 if bench.quick else 200).model
    return target, model._scaled(target)


def one_pass(bench: Bench) -> None:
    rows = []
    for name, X in bench.matrices(_TEXTS).items():
        target, theta = late_in_a_fit(bench, X, 32)
        with mock.patch.object(native, "library", return_value=None):
            plain = residual_pass(nmd.Target(X, device=bench.device))
        passes = (
            partial(own, theta, right=theta.H.T, left=theta.W.T)
            for own in (residual_pass(target), plain)
        )
        product = partial(torch.mm, theta.W, theta.H, out=theta.W.new_empty(target.shape))
        with without_skipping():  # at a point that never moves, a list would last for ever
            fused, tiled, bare = bench.fastest(*passes, product)
        rows.append((name, 1e3 * fused, fused / bare, tiled / fused))
    header = "matrix", "pass in ms", "pass / torch.mm", "torch path / pass"
    show(
        "A whole pass at rank 32, after 200 steps; torch.mm writes into a ready buffer",
        header,
        rows,
    )


def without_skipping() -> AbstractContextManager[object]:
    return mock.patch.object(Skipping, "shortlist", return_value=None)


def skipping(bench: Bench) -> None:
    rows, steps = [], 4 if bench.quick else 200
    graph = matrices.neighbour_graph(500 if bench.quick else 10_000)
    for name, X in (bench.matrices(_TEXTS) | {"graph": graph}).items():
        fit = partial(nmd.decompose, X, 32, tol=0, max_iter=steps, device=bench.device)
        with without_skipping():
            sweeping = fit().history
        listing = fit().history
        whole, late = (
            [own[-1].seconds - own[first].seconds for own in (sweeping, listing)]
            for first in (0, steps // 2)
        )
        rows.append((name, whole[1], whole[0] / whole[1], late[0] / late[1]))
    header = "matrix", "seconds", "times faster than without", "in the second half"
    show(f"Skipping entries that are safely below zero: {steps} steps at rank 32", header, rows)


if __name__ == "__main__":
    every = errors, defaults, baseline, exact, one_pass, skipping
    main(__doc__, {own.__name__: own for own in every})

"""The fused pass, plain torch and a dense eBCD, raced on one device. Give --device cuda."""

import os
import statistics
import warnings
from functools import partial
from typing import Any

import torch
from common import matrices
from common.dense_ebcd import dense_ebcd
from common.harness import RANKS, Bench, main, show
from common.processes import new_process

import torch_relunmd as nmd
from torch_relunmd.kernels import residual_pass

_RANKS = RANKS | {"k1b": 32, "graph": 32}


def _dense(bench: Bench, X: Any, rank: int) -> tuple[float, int, float]:
    tensor = torch.from_numpy(X.astype("float32").toarray()).to(bench.device)
    dense_ebcd(tensor, rank, bench.seconds / 20)  # warms the device up
    return *dense_ebcd(tensor, rank, bench.seconds), bench.peak_gigabytes()


def _ours(bench: Bench, X: Any, rank: int, goal: float, kernel: str) -> tuple[Any, ...]:
    os.environ["RELUNMD_KERNEL"] = kernel
    warnings.simplefilter("error", RuntimeWarning)  # a back end that fell back must not be timed
    options: dict[str, Any] = bench.budget(6) | {"tol": goal, "device": bench.device}
    reach = partial(nmd.decompose, X, rank, **options)
    reach()  # compiles, and warms the device up
    runs = [bench.timed(partial(reach, seed=seed)) for seed in range(1 if bench.quick else 3)]
    seconds, fit = statistics.median(time for time, _ in runs), runs[0][1]
    back_end = type(residual_pass(nmd.Target(X, device=bench.device))).__name__
    error = max(own.error for _, own in runs)
    return back_end, error, fit.n_iter, seconds, bench.seconds / seconds, bench.peak_gigabytes()


def race(bench: Bench) -> None:
    rows: list[tuple[Any, ...]] = []
    found = bench.matrices(_RANKS)
    if "graph" in bench.chosen(_RANKS):
        found["graph"] = matrices.neighbour_graph(500 if bench.quick else 10_000)
    for name, X in found.items():
        with new_process() as pool:
            goal, steps, peak = pool.submit(_dense, bench, X, _RANKS[name]).result()
        rows.append((name, "dense eBCD", goal, steps, bench.seconds, 1, peak))
        for kernel in "torch", "" if bench.device == "cpu" else "triton":
            with new_process() as pool:
                own = pool.submit(_ours, bench, X, _RANKS[name], goal, kernel).result()
            rows.append((name, *own))
    header = "matrix", "back end", "error", "steps", "seconds", "times sooner", "peak GB"
    show(f"Time to the error of {bench.seconds:g} s of eBCD, all in float32", header, rows)


if __name__ == "__main__":
    main(__doc__, {"race": race}, seconds=5)

"""How a fit scales with threads, processes and size."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
import torch.distributed as dist
from harness import Bench, main, show
from scipy.spatial import KDTree

import torch_relunmd as nmd

_RANKS = {"mnist5k": 65, "k1b": 32, "graph": 32}
_STEPS, _NEIGHBOURS = 30, 20


def fresh_processes(count: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def timed_fit(
    bench: Bench, X: Any, rank: int, threads: tuple[int, ...], **options: Any
) -> tuple[list[float], float]:
    """The seconds with each number of threads; and the error after ten steps."""

    def fit(count: int, steps: int = 2 if bench.quick else _STEPS) -> float:
        torch.set_num_threads(count)
        return nmd.decompose(X, rank, max_iter=steps, **options).error

    return bench.fastest(*(partial(fit, count) for count in threads), repeats=3), fit(1, 10)


def timed_share(bench: Bench, X: Any, rank: int, store: str, index: int) -> tuple[float, float]:
    dist.init_process_group("gloo", f"file://{store}", rank=index, world_size=2)
    half = X.shape[0] // 2
    rows = X[half:] if index else X[:half]
    (seconds,), error = timed_fit(bench, rows, rank, (1,), process_group=dist.group.WORLD)
    dist.destroy_process_group()
    return seconds, error


def parallel(bench: Bench) -> None:
    rows, threads = [], torch.get_num_threads()
    graph = neighbour_graph(500 if bench.quick else 12_000)
    for name, X in (bench.matrices(_RANKS) | {"graph": graph}).items():
        (one, two), error = timed_fit(bench, X, _RANKS[name], (1, 2))
        with tempfile.TemporaryDirectory() as folder, fresh_processes(2) as pool:
            share = partial(timed_share, bench, X, _RANKS[name], f"{folder}/store")
            shared, shared_error = max(pool.map(share, range(2)))
        rows.append(
            (name, _RANKS[name], one, one / two, one / shared, abs(shared_error / error - 1))
        )
    torch.set_num_threads(threads)
    header = (
        "matrix",
        "rank",
        "one thread, seconds",
        "two threads",
        "two processes",
        "errors differ by",
    )
    show(f"Speed-up of a whole fit of {_STEPS} steps on the CPU", header, rows)


def neighbour_graph(size: int) -> Any:
    """Points in a cube, each joined to its nearest with Gaussian weights."""
    points = np.random.default_rng(0).uniform(size=(size, 3))
    distances, nearest = (side[:, 1:] for side in KDTree(points).query(points, _NEIGHBOURS + 1))
    weights = np.exp(-((distances / distances[:, 6:7]) ** 2)).astype(np.float32)
    starts = np.arange(size + 1) * _NEIGHBOURS
    return sp.csr_array((weights.ravel(), nearest.ravel(), starts), shape=(size, size))


def graph_fit(bench: Bench, size: int) -> tuple[object, ...]:
    X, steps = neighbour_graph(size), 3 if bench.quick else 25
    seconds, fit = bench.timed(partial(nmd.decompose, X, 32, max_iter=steps, device=bench.device))
    return size, X.nnz, 4 * size**2 / 1e9, fit.n_iter, seconds, fit.error, bench.peak_gigabytes()


def size(bench: Bench) -> None:
    rows = []
    for count in (1000,) if bench.quick else (10_000, 30_000, 100_000):
        with fresh_processes(1) as pool:  # for a peak of its own
            rows.append(pool.submit(graph_fit, bench, count).result())
    header = "points", "nonzeros", "dense GB", "steps", "seconds", "error", "peak GB"
    show("A neighbour graph at rank 32", header, rows)


if __name__ == "__main__":
    main(__doc__, {own.__name__: own for own in (size, parallel)})

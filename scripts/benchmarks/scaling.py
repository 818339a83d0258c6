"""How a fit scales with threads, processes and size."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from harness import Bench, main, show
from matrices import neighbour_graph

import torch_relunmd as nmd

_RANKS = {"mnist5k": 65, "k1b": 32, "graph": 32}
_STEPS, _GRAPH_ERROR = 30, 0.01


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


def graph_fit(bench: Bench, size: int) -> tuple[object, ...]:
    X, steps = neighbour_graph(size), 3 if bench.quick else 1000
    seconds, fit = bench.timed(
        partial(nmd.decompose, X, 32, tol=_GRAPH_ERROR, max_iter=steps, device=bench.device)
    )
    return size, X.nnz, 4 * size**2 / 1e9, fit.n_iter, seconds, fit.error, bench.peak_gigabytes()


def size(bench: Bench) -> None:
    rows = []
    for count in (1000,) if bench.quick else (10_000, 30_000, 100_000):
        with fresh_processes(1) as pool:  # for a peak of its own
            rows.append(pool.submit(graph_fit, bench, count).result())
    header = "points", "nonzeros", "dense GB", "steps", "seconds", "error", "peak GB"
    show(f"A neighbour graph at rank 32, to an error of {_GRAPH_ERROR}", header, rows)


if __name__ == "__main__":
    main(__doc__, {own.__name__: own for own in (size, parallel)})

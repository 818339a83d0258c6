"""How a fit scales with threads and processes, and whether those exit cleanly."""

import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from common.harness import Bench, main, show
from common.matrices import neighbour_graph
from common.processes import SPAWN, importing_from

import torch_relunmd as nmd

_RANKS = {"mnist5k": 65, "k1b": 32, "graph": 32}
_STEPS = 30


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
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2, SPAWN) as pool:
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


def fit_and_exit(store: str, index: int) -> None:
    """Gloo's threads get the lowest priority, so that they are often still busy at the exit."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", rank=index, world_size=2)
    for thread in Path("/proc/self/task").glob("*/comm"):
        if "gloo_runloop" in thread.read_text():
            os.sched_setscheduler(int(thread.parent.name), os.SCHED_IDLE, os.sched_param(0))
    rows = neighbour_graph(200)[100 * index :][:100]
    nmd.decompose(rows, 4, max_iter=3, process_group=dist.group.WORLD)


def exits_cleanly(checkout: Path | None) -> bool:
    with tempfile.TemporaryDirectory() as folder, importing_from(checkout):
        pair = [SPAWN.Process(target=fit_and_exit, args=(f"{folder}/store", i)) for i in range(2)]
        for process in pair:
            process.start()
        for process in pair:
            process.join()
    return all(process.exitcode == 0 for process in pair)


def exits(bench: Bench) -> None:
    runs = 2 if bench.quick else 50
    rows = [
        ("rival" if own else "this", runs, sum(exits_cleanly(own) for _ in range(runs)))
        for own in ([None, bench.rival] if bench.rival else [None])
    ]
    show("Two processes that exit just after a fit", ("checkout", "runs", "clean"), rows)


if __name__ == "__main__":
    main(__doc__, {own.__name__: own for own in (parallel, exits)})

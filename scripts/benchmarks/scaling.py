"""How a fit scales with threads, processes and stacks, and whether processes exit cleanly."""

import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from common.harness import Bench, main, show
from common.matrices import neighbour_graph, noisy_stack
from common.processes import SPAWN, new_process

import torch_relunmd as nmd

_RANKS = {"mnist5k": 65, "k1b": 32, "k1b, transposed": 32, "graph": 32}
_STEPS = 30
_BUSY_FITS = {  # ranks and steps
    "phantom": (26, 1500), "mnist5k": (65, 30), "k1b": (32, 10), "cora": (16, 150),
    "pubmed": (16, 10),
}  # fmt: skip


def timed_ways(bench: Bench, X: Any, rank: int, store: str, index: int) -> list[float]:
    """In one of two processes: the best seconds for each way, then how the errors differ."""
    dist.init_process_group("gloo", f"file://{store}", rank=index, world_size=2)
    half, together = X.shape[0] // 2, dist.group.WORLD
    rows = X[half:] if index else X[:half]

    def fit(X: Any, threads: int, group: Any, steps: int = 2 if bench.quick else _STEPS) -> float:
        torch.set_num_threads(threads)
        if X is None:
            return 0.0
        return nmd.decompose(X, rank, max_iter=steps, process_group=group).error

    difference = abs(fit(rows, 1, together, 10) / fit(X, 1, None, 10) - 1)
    alone = None if index else X
    ways = (alone, 1, None), (alone, 2, None), (rows, 1, together), (X, 1, None)
    best = [math.inf] * len(ways)
    for _ in range(1 if bench.quick else 5):  # in turns, so that a busy moment hurts all alike
        for k, way in enumerate(ways):
            dist.barrier()
            best[k] = min(best[k], bench.timed(partial(fit, *way))[0])
    dist.destroy_process_group()
    return [*best, difference]


def parallel(bench: Bench) -> None:
    rows, found = [], bench.matrices(_RANKS)
    if "k1b" in found:
        found["k1b, transposed"] = found["k1b"].T.tocsr()
    found["graph"] = neighbour_graph(500 if bench.quick else 12_000)
    for name, X in found.items():
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2, SPAWN) as pool:
            ways = partial(timed_ways, bench, X, _RANKS[name], f"{folder}/store")
            one, *shared, separate, difference = map(max, *pool.map(ways, range(2)))
        speed_ups = [one / seconds for seconds in (*shared, separate / 2)]
        rows.append((name, _RANKS[name], one, *speed_ups, difference))
    header = (
        "matrix",
        "rank",
        "one thread, seconds",
        "two threads",
        "two processes",
        "two separate fits",
        "errors differ by",
    )
    show(f"Speed-up of a whole fit of {_STEPS} steps on the CPU; the best of five", header, rows)


@contextmanager
def busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def on_two_cores(bench: Bench, X: Any, rank: int, steps: int) -> tuple[list[float], bool]:
    """Median seconds for one thread and two, idle and then busy; and whether the fits repeat."""
    if hasattr(os, "sched_setaffinity"):  # new threads and processes inherit it
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    errors: dict[int, set[float]] = {1: set(), 2: set()}

    def seconds(threads: int) -> float:
        torch.set_num_threads(threads)
        taken, fit = bench.timed(lambda: nmd.decompose(X, rank, max_iter=steps))
        errors[threads].add(fit.error)
        return taken

    nmd.decompose(X, rank, max_iter=1)
    medians: list[float] = []
    for company in nullcontext(), busy_process():
        with company:
            turns = [[*map(seconds, errors)] for _ in range(1 if bench.quick else 3)]
        medians += map(statistics.median, zip(*turns, strict=True))
    return medians, all(len(own) == 1 for own in errors.values())


def busy(bench: Bench) -> None:
    rows = []
    with new_process(bench.rival) as pool:
        for name, X in bench.matrices(_BUSY_FITS).items():
            rank, steps = (4, 2) if bench.quick else _BUSY_FITS[name]
            times, repeats = pool.submit(on_two_cores, bench, X, rank, steps).result()
            ratios = times[1] / times[0], times[3] / times[2]
            rows.append((name, rank, steps, times[0], *ratios, "yes" if repeats else "no"))
    header = "matrix", "rank", "steps", "one thread, seconds", "idle", "busy", "same result"
    title = "Two threads' time over one's, on two idle cores and beside one busy process"
    show(f"{title}; the median of three whole fits", header, rows)


def stack_fit(bench: Bench, together: bool, options: dict[str, Any]) -> tuple[float, float]:
    """The seconds, and the mean error of the matrices."""
    count, size, rank = (6, 40, 3) if bench.quick else (64, 256, 8)
    X = noisy_stack(count, size, rank).to(bench.device)

    def fit(X: torch.Tensor) -> Any:
        return nmd.decompose(X, rank, **options)

    fit(X[0])
    seconds, fits = bench.timed(lambda: fit(X).fits if together else [*map(fit, X)])
    return seconds, statistics.mean(own.error for own in fits)


def stack(bench: Bench) -> None:
    rows = []
    with new_process() as ours, new_process(bench.rival) as theirs:
        runners = {"the stack": (ours, True), "a loop": (ours, False)}
        runners |= {"the rival's loop": (theirs, False)} if bench.rival else {}
        ways = runners.values()
        for options in [{"max_iter": 20}] if bench.quick else [{"max_iter": 100}, {}]:
            turns = [
                [pool.submit(stack_fit, bench, way, options).result() for pool, way in ways]
                for _ in range(1 if bench.quick else 3)
            ]
            best = [min(own) for own in zip(*turns, strict=True)]
            for name, (seconds, error) in zip(runners, best, strict=True):
                steps = options.get("max_iter", "no options")
                rows.append((steps, name, error, seconds, seconds / best[0][0]))
    header = "steps", "way", "mean error", "seconds", "over the stack's"
    show("64 matrices of 256×256 at rank 8; the best of three", header, rows)


def work_and_exit(store: str, index: int, fits: bool) -> None:
    """Gloo's threads get the lowest priority, so that they are often still busy at the exit."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", rank=index, world_size=2)
    time.sleep(0.1)  # until they have named themselves
    for thread in Path("/proc/self/task").glob("*/comm"):
        if "gloo_runloop" in thread.read_text():
            os.sched_setscheduler(int(thread.parent.name), os.SCHED_IDLE, os.sched_param(0))
    if fits:
        nmd.decompose(torch.eye(20), 2, max_iter=3, process_group=dist.group.WORLD)
    else:
        dist.all_reduce(torch.ones(4))


def exits_cleanly(fits: bool) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        calls = (f"work_and_exit({folder + '/store'!r}, {index}, {fits})" for index in range(2))
        commands = ([sys.executable, "-c", f"import scaling; scaling.{call}"] for call in calls)
        pair = [subprocess.Popen(command, cwd=Path(__file__).parent) for command in commands]
        codes = [process.wait() for process in pair]
    return codes == [0, 0]


def exits(bench: Bench) -> None:
    plan = {True: 2} if bench.quick else {True: 50, False: 10}
    rows = [
        ("a fit" if fits else "a plain all_reduce", runs, sum(map(exits_cleanly, [fits] * runs)))
        for fits, runs in plan.items()
    ]
    show("Two processes that exit at once", ("after", "runs", "clean"), rows)


if __name__ == "__main__":
    main(__doc__, {own.__name__: own for own in (parallel, busy, stack, exits)})

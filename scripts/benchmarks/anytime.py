"""Fits that are stopped early: beside SciPy's SVD, on large matrices, and under limits."""

import signal
import statistics
import time
from functools import partial
from typing import Any

import numpy as np
from common import matrices
from common.harness import Bench, main, show
from common.processes import new_process
from common.svd import clipped_svd

import torch_relunmd as nmd

_RANK = 32
_LARGE = (
    "k1b", "hitech", "pubmed", "hepph", "gnutella", "blogcatalog", "bigrams", "epinions_train",
    "epinions_test", "bladder", "delicious_tags",
)  # fmt: skip


def _interactions(bench: Bench, times: int = 1) -> Any:
    m, n, draws = (600, 300, 9000) if bench.quick else (60_000, 30_000, 3_000_000)
    return matrices.interactions(times * m, times * n, times * draws)


def _clipped_svd(bench: Bench, X: Any) -> tuple[float, float]:
    """The seconds of ``svds``, and the error of its positive part."""
    seconds, model = bench.timed(partial(clipped_svd, X, _RANK))
    return seconds, model.error(X)


def svd(bench: Bench) -> None:
    rows = []
    found = {"generated": _interactions(bench)} if bench.quick else bench.matrices(_LARGE)
    nmd.decompose(matrices.phantom(32), 2, max_iter=2)  # loads code
    for name, X in found.items():
        X = X.astype(np.float32)
        runs = [_clipped_svd(bench, X) for _ in range(3)]
        limit = 3 * statistics.median(seconds for seconds, _ in runs)
        time.sleep(limit)  # SciPy's threads spin on for a while
        seconds, fit = bench.timed(partial(nmd.decompose, X, _RANK, max_time=limit))
        rows.append((name, limit, runs[0][1], fit.model.error(X), seconds))
    header = "matrix", "max_time", "clipped SVD", "ours", "our seconds"
    show(f"Error at rank {_RANK}, given three times the time of svds", header, rows)


def _history(bench: Bench, times: int, limit: float) -> tuple[Any, ...]:
    X = _interactions(bench, times)
    seconds, fit = bench.timed(partial(nmd.decompose, X, _RANK, max_time=limit))
    history = [tuple(record) for record in fit.history]
    return (
        history,
        fit.error,
        getattr(fit, "error_is_estimate", False),
        seconds,
        bench.peak_gigabytes(),
    )


def _course(bench: Bench, times: int, limit: float) -> None:
    for checkout in [None, bench.rival] if bench.rival else [None]:
        with new_process(checkout) as pool:  # for a peak of its own
            history, *end = pool.submit(_history, bench, times, limit).result()
        steps = {round(step) for step in np.geomspace(1, len(history), 16) - 1}
        whose = "The rival" if checkout else "The default"
        show(
            f"{whose}, step by step",
            ("step", "seconds", "error"),
            [history[k] for k in sorted(steps)],
        )
        show("At the end", ("error", "estimate", "seconds", "peak GB"), [end])
    show("svds", ("seconds", "clipped error"), [_clipped_svd(bench, _interactions(bench, times))])


def interactions(bench: Bench) -> None:
    _course(bench, 1, 6 * bench.seconds)


def ten_times(bench: Bench) -> None:
    _course(bench, 10, 30 * bench.seconds)


def _wait_after_ctrl_c(X: Any, seconds: float) -> float:
    started = time.perf_counter()
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        nmd.decompose(X, _RANK, tol=0, stall=0)
    except KeyboardInterrupt:
        pass  # it was still in the start
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    return time.perf_counter() - started - seconds


def limits(bench: Bench) -> None:
    rows, side = [], 500 if bench.quick else 300_000
    found = {
        "interactions": _interactions(bench),
        "ten times those": _interactions(bench, 10),
        f"{side} neighbours": matrices.neighbour_graph(side),
    }
    for name, X in found.items():
        target = nmd.Target(X)
        for limit in 0.2 * bench.seconds, bench.seconds:
            seconds, fit = bench.timed(partial(nmd.decompose, target, _RANK, max_time=limit))
            wait = _wait_after_ctrl_c(target, limit)
            rows.append((name, limit, seconds, fit.error, fit.error_is_estimate, wait))
    header = "matrix", "max_time", "seconds", "error", "estimate", "wait after Ctrl-C then"
    show("Time limits and Ctrl-C, reading X aside", header, rows)


if __name__ == "__main__":
    main(__doc__, {own.__name__: own for own in (svd, interactions, ten_times, limits)})

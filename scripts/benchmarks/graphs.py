"""Real graphs with no options, exact embeddings, and size. --rival races another checkout."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import scipy.sparse as sp
from common import matrices
from common.harness import RANKS, Bench, main, show
from common.processes import new_process
from common.svd import clipped_svd

import torch_relunmd as nmd

_RANKS = {"cora": 8, "bigrams": 16, "gnutella": 16, "pubmed": 16, "hepph": 32, "blogcatalog": 32}
# Those at which Chanpuriya and others (arXiv 2006.05592) embed the graphs exactly.
_EXACT_RANKS = {"cora": 16, "hepph": 32, "pubmed": 48, "blogcatalog": 128}


class Outcome(NamedTuple):
    error: float
    seconds: float
    steps: int
    reason: str
    gigabytes: float


def _fit(bench: Bench, X: Any, rank: int, options: dict[str, Any]) -> Outcome:
    with warnings.catch_warnings(action="ignore"):
        seconds, fit = bench.timed(partial(nmd.decompose, X, rank, device=bench.device, **options))
    return Outcome(fit.error, seconds, fit.n_iter, fit.stop_reason, bench.peak_gigabytes())


@contextmanager
def fitter(bench: Bench, checkout: Path | None = None) -> Iterator[Any]:
    """A function that fits in a new process, with the package of ``checkout`` or with this one."""
    with new_process(checkout) as pool:
        pool.submit(_fit, bench, matrices.phantom(32), 2, {"max_iter": 2}).result()  # loads code
        yield lambda X, rank, **options: pool.submit(_fit, bench, X, rank, options).result()


def _graphs(bench: Bench, ranks: dict[str, int]) -> dict[str, tuple[Any, int]]:
    if bench.quick:
        return {"generated": (matrices.preferential_attachment(600), 12)}
    return {name: (X, ranks[name]) for name, X in bench.matrices(ranks).items()}


def errors(bench: Bench) -> None:
    rows = []
    with fitter(bench) as ours, fitter(bench, bench.rival) as theirs:
        for name, (X, rank) in _graphs(bench, _RANKS).items():
            found = [ours(X, rank, solver=own, **bench.budget()) for own in ("auto", "ebcd")]
            found += [theirs(X, rank, **bench.budget())] if bench.rival else []
            rows.append((name, rank, clipped_svd(X, rank).error(X), *(f.error for f in found)))
    header = ("graph", "rank", "clipped SVD", "default", "eBCD", "rival")[: 5 + bool(bench.rival)]
    show(f"Error after {bench.seconds:g} s", header, rows)


def no_options(bench: Bench) -> None:
    rows = []
    for name, (X, rank) in _graphs(bench, {"cora": 8}).items():
        rows.append((name, rank, *_fit(bench, X, rank, {})[:4]))
    show("With no options", ("graph", "rank", "error", "seconds", "steps", "stop"), rows)


def _embedded(bench: Bench, X: Any, rank: int, limit: float) -> tuple[float, float, int]:
    """The seconds, the error, and how many entries round to the wrong value."""
    # Below this error, no single entry can be off by a half.
    options = {"ceiling": 1, "tol": 0.49 / X.nnz**0.5, "device": bench.device}
    options |= {"max_iter": 300} if bench.quick else {"max_time": limit}
    seconds, fit = bench.timed(partial(nmd.decompose, X, rank, **options))
    fitted = fit.model.to_sparse().cpu()
    rounded = sp.csr_array((fitted.values().round().numpy(), fitted.indices().numpy()), X.shape)
    return seconds, fit.error, (rounded != X).nnz


def exact(bench: Bench) -> None:
    rows = [
        (name, rank, *_embedded(bench, X, rank, 30 * bench.seconds))
        for name, (X, rank) in _graphs(bench, _EXACT_RANKS).items()
    ]
    header = "graph", "rank", "seconds", "error", "wrong entries"
    show(f"With ceiling=1, in at most {30 * bench.seconds:g} s", header, rows)


def lowest_rank(bench: Bench) -> None:
    rows = []
    for name, (X, rank) in _graphs(bench, _EXACT_RANKS).items():
        wrong = 0
        while not wrong and (rank := rank * 3 // 4) > 2:
            seconds, error, wrong = _embedded(bench, X, rank, 3 * bench.seconds)
            rows.append((name, rank, seconds, error, wrong))
    header = "graph", "rank", "seconds", "error", "wrong entries"
    show(f"Lower ranks, until one fails in {3 * bench.seconds:g} s", header, rows)


def _sizes(bench: Bench, counts: tuple[int, ...], error: float) -> None:
    rows = []
    for count in counts:
        X = matrices.neighbour_graph(count)
        for checkout in [None, bench.rival] if bench.rival else [None]:
            with fitter(bench, checkout) as fit:  # for a peak of its own
                found = fit(X, 32, tol=error, max_time=180 * bench.seconds + 30)
            rows.append((count, "rival" if checkout else "this", *found[:3], found.gigabytes))
    header = "nodes", "checkout", "error", "seconds", "steps", "peak GB"
    show(f"A neighbour graph at rank 32, to an error of {error}", header, rows)


def size(bench: Bench) -> None:
    _sizes(bench, (800,) if bench.quick else (25_000, 100_000), 0.01)


def million(bench: Bench) -> None:
    _sizes(bench, (1000,) if bench.quick else (1_000_000,), 0.05)


def papers(bench: Bench) -> None:
    rows, options = [], bench.budget() if bench.quick else {}
    with fitter(bench) as ours, fitter(bench, bench.rival) as theirs:
        for name, X in bench.matrices(RANKS).items():
            own, other = (fit(X, RANKS[name], **options) for fit in (ours, theirs))
            steps = f"{own.steps} / {other.steps}"
            rows.append(
                (
                    name,
                    own.error,
                    own.error / other.error,
                    steps,
                    own.seconds,
                    own.seconds / other.seconds,
                )
            )
    header = "matrix", "error", "error ratio", "steps", "seconds", "time ratio"
    show(f"The papers' matrices with no options; ratios are over {_whose(bench)}", header, rows)


def _whose(bench: Bench) -> str:
    return "the rival's" if bench.rival else "this checkout's"


if __name__ == "__main__":
    every = errors, no_options, exact, lowest_rank, size, million, papers
    main(__doc__, {own.__name__: own for own in every})

"""Reading long lists, beside pandas.read_csv alone and with SciPy's assembly after it.

The lists, 1.1 GB in all, are written to the output folder once, and kept for the next run.
"""

import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import process_time
from timeit import timeit
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from common.harness import Bench, main, show

import torch_relunmd as nmd


class Layout(NamedTuple):
    top: str  # with a place for the nodes and the entries
    delimiter: str
    columns: list[str]
    labelled: bool = False


LAYOUTS = {
    "SNAP": Layout("# Nodes: {0} Edges: {1}\n", "\t", ["i", "j"]),
    "KONECT": Layout("% asym posweighted\n", " ", ["i", "j", "value"]),
    "MatrixMarket": Layout(
        "%%MatrixMarket matrix coordinate real general\n{0} {0} {1}\n", " ", ["i", "j", "value"]
    ),
    "ratings": Layout("userId,movieId,rating,timestamp\n", ",", ["i", "j", "value", "time"], True),
    "names": Layout("gene,cell,count\n", ",", ["gene", "cell", "value"], True),
}


def write_list(path: Path, layout: Layout, count: int) -> float:
    """Distinct entries in random order, ten for each node. Returns their sum."""
    rng, nodes = np.random.default_rng(0), count // 10
    i, j = np.divmod(rng.choice((nodes - 1) ** 2, count, replace=False), nodes - 1)
    table = pd.DataFrame({"i": i + 1, "j": j + 1, "value": rng.integers(1, 11, count) / 2})
    table["time"] = 1_500_000_000 + np.arange(count)
    if "gene" in layout.columns:  # as in single-cell data, each name comes many times
        genes, cells = np.divmod(rng.choice(count * 20, count, replace=False), int(count**0.5) * 4)
        for name, ids in ("gene", genes), ("cell", cells):
            table[name] = pd.Categorical.from_codes(
                ids, [f"{name}{k}" for k in range(ids.max() + 1)]
            )
    if not path.exists():  # writing takes far longer than reading
        lines = table.to_csv(
            sep=layout.delimiter, columns=layout.columns, header=False, index=False
        )
        path.write_text(layout.top.format(nodes, count) + lines)
    return float(table["value"].sum()) if "value" in layout.columns else count


def by_pandas(path: Path, layout: Layout) -> Any:
    return pd.read_csv(path, sep=layout.delimiter, skiprows=layout.top.count("\n"), header=None)


def by_pandas_and_scipy(path: Path, layout: Layout) -> Any:
    table = by_pandas(path, layout)
    ids = [pd.factorize(table[k], sort=True)[0] if layout.labelled else table[k] for k in (0, 1)]
    return sp.csr_array((table.get(2, np.ones(len(table))), tuple(ids)))


def peak_bytes(action: Callable[[], Any]) -> tuple[int, Any]:
    """Python's and NumPy's, which hold all that the readers allocate; and the result."""
    tracemalloc.start()
    result = action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, result


def each_file(
    bench: Bench, measure: Callable[[Path, Layout, int, float], tuple[Any, ...]]
) -> list[tuple[Any, ...]]:
    rows = []
    bench.output.mkdir(parents=True, exist_ok=True)
    for name in bench.chosen(LAYOUTS):
        for count in (2_000,) if bench.quick else (10**6, 10**7):
            total = write_list(path := bench.output / f"{name}-{count}.txt", LAYOUTS[name], count)
            rows.append((name, count, *measure(path, LAYOUTS[name], count, total)))
    return rows


def speed(bench: Bench) -> None:
    def measure(path: Path, layout: Layout, count: int, total: float) -> tuple[Any, ...]:
        rivals = (partial(own, path, layout) for own in (by_pandas, by_pandas_and_scipy))
        readers = partial(nmd.io.read_labelled, path), *rivals
        rounds = [[timeit(own, timer=process_time, number=1) for own in readers] for _ in range(2)]
        ours, parsed, assembled = map(min, zip(*rounds, strict=True))
        return ours, ours / parsed, ours / assembled

    header = "file", "entries", "CPU seconds", "over read_csv", "over read_csv and SciPy"
    show("Time to a sorted sparse matrix with its labels", header, each_file(bench, measure))


def memory(bench: Bench) -> None:
    def measure(path: Path, layout: Layout, count: int, total: float) -> tuple[Any, ...]:
        peak, matrix = peak_bytes(partial(nmd.io.read_matrix, path))
        return path.stat().st_size / count, peak / count, float(matrix.values().sum()) / total

    header = "file", "entries", "in the file", "at the peak", "sum read over sum written"
    show("Bytes for each entry; the result takes 24", header, each_file(bench, measure))


if __name__ == "__main__":
    main(__doc__, {"speed": speed, "memory": memory})

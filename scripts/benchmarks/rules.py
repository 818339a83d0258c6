"""What each rule of the default solver earns: fits without it, in the same CPU time."""

import math
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest import mock

import torch
from common.harness import RANKS, Bench, geometric_mean, main, show

import torch_relunmd as nmd
from torch_relunmd.kernels import sampled
from torch_relunmd.optim.lbfgs import policy
from torch_relunmd.optim.starts.named import Starts

_OTHERS = {
    "cora": 8, "bigrams": 16, "gnutella": 16, "pubmed": 16, "hepph": 32, "blogcatalog": 32,
    "k1b": 32, "hitech": 32, "epinions_train": 32, "bladder": 32, "delicious_tags": 32,
    "delicious_features": 32,
}  # fmt: skip


def _without(**numbers: Any) -> AbstractContextManager[Any]:
    patch: AbstractContextManager[Any] = mock.patch.multiple(policy, **numbers)
    return patch


_RULES = {
    "the sphere start": mock.patch.object(Starts, "sphere", Starts.random),
    "the plain fit": _without(DOUBTFUL=math.inf),
    "sampled rounds": mock.patch.object(sampled, "_LEAST_ENTRIES", math.inf),
    "the leak": _without(STEADY_LEAK=0.0, _PACED_LEAKS=(0.0,)),
    "its pacing": _without(_PACED_ABOVE=math.inf),
    "shrinkage": _without(_FIRST_SHRINKAGE=1e-9, _LATER_SHRINKAGE=1e-9),
    "later cycles": _without(_SLOW=-math.inf),
    "a preconditioner for each row": _without(_BY_ROW_NUMBERS=0, _SPARSE_BY_ROW_NUMBERS=0),
}


def _fit(bench: Bench, X: Any, rank: int, rule: AbstractContextManager[Any]) -> nmd.Fit:
    with rule, mock.patch.object(time, "perf_counter", time.process_time):
        return nmd.decompose(X, rank, **bench.budget())


def _ratio(without: nmd.Fit, usual: nmd.Fit) -> float:
    """Of the errors; or of the times, where both reach the tolerance."""
    if without.stop_reason == usual.stop_reason == "tol":
        return without.history[-1].seconds / usual.history[-1].seconds
    return without.error / usual.error


def rules(bench: Bench) -> None:
    torch.set_num_threads(1)
    ranks, ratios = RANKS | _OTHERS, dict[str, dict[str, float]]()
    for name, X in bench.matrices(ranks).items():
        nmd.decompose(X, ranks[name], max_iter=0)  # loads code
        usual = _fit(bench, X, ranks[name], nullcontext())
        for rule, patch in _RULES.items():
            ratios.setdefault(rule, {})[name] = _ratio(_fit(bench, X, ranks[name], patch), usual)
    rows = []
    for rule, own in ratios.items():
        papers, worst = [own[name] for name in own if name in RANKS], max(own, key=own.__getitem__)
        means = geometric_mean(own.values()), geometric_mean(papers or [math.nan])
        rows.append((rule, *means, own[worst], worst))
    header = "without", "all matrices", "the papers'", "at most", "on"
    show(f"Error over the default's, after {bench.seconds:g} s on one thread", header, rows)


if __name__ == "__main__":
    main(__doc__, {"rules": rules}, seconds=3)

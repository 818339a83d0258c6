"""Other losses and weights: how near they come to a planted truth, and what a pass costs."""

from functools import partial
from typing import Any

import torch
from common.harness import Bench, main, show
from speed import without_skipping
from torch import Tensor

import torch_relunmd as nmd
from torch_relunmd.kernels import Objective, residual_pass

_RANK = 7


def _planted(bench: Bench) -> tuple[Tensor, dict[str, tuple[Tensor, dict[str, Any]]]]:
    """A truth with 70% zeros, and each noisy X with the options that suit it."""
    m, n = (100, 70) if bench.quick else (500, 350)
    generator = torch.Generator().manual_seed(0)
    gaussian, uniform = (partial(draw, generator=generator) for draw in (torch.randn, torch.rand))
    product = gaussian(m, _RANK) @ gaussian(_RANK, n)
    truth = (product - product.quantile(0.7)).relu()
    spread = 0.02 + 0.48 * (uniform(m, n) < 0.3)
    noisy = (truth + spread * gaussian(m, n)).clamp(min=1e-3) * (truth > 0)
    cases: dict[str, tuple[Tensor, dict[str, Any]]] = {
        "1% of the entries are spikes": (truth + 50 * (uniform(m, n) < 0.01), {"loss": "huber"}),
        "30% of the nonzeros are 25 times as noisy": (noisy, {"weights": (0.02 / spread) ** 2}),
        "Poisson counts": (torch.poisson(truth, generator), {"loss": "kl"}),
    }
    return truth, cases


def planted(bench: Bench) -> None:
    rows, (truth, cases) = [], _planted(bench)
    for noise, (X, options) in cases.items():
        fits = (nmd.decompose(X, _RANK, offset="learn", **own) for own in ({}, options))
        squares, suited = (fit.model.error(truth) for fit in fits)
        rows.append((noise, options.get("loss", "weights"), squares, suited, suited / squares))
    header = "noise", "loss", "squares", "that loss", "ratio"
    show("Distance from the planted matrix, with no other options", header, rows)


def one_pass(bench: Bench) -> None:
    rows = []
    for name, X in bench.matrices(("phantom", "mnist5k", "k1b")).items():
        plain, weighted = nmd.Target(X), nmd.Target(X, weights=X)
        theta = nmd.decompose(plain, 32, max_iter=2 if bench.quick else 50).model._scaled(plain)
        sweeps = (
            residual_pass(plain),
            residual_pass(plain, Objective(loss=nmd.optim.Huber())),
            residual_pass(plain, Objective(loss=nmd.optim.KL())),
            residual_pass(weighted, Objective(zero_weight=0.5)),
        )
        with without_skipping():
            squares, *others = bench.fastest(
                *(partial(own, theta, right=theta.H.T, left=theta.W.T) for own in sweeps)
            )
        rows.append((name, *(seconds / squares for seconds in others)))
    show("A pass at rank 32, over that of squares", ("matrix", "huber", "kl", "weights"), rows)


if __name__ == "__main__":
    main(__doc__, {own.__name__: own for own in (planted, one_pass)})

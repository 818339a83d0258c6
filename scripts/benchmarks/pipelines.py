"""The scikit-learn transformer beside NMF and TruncatedSVD at equal rank, and choose_rank."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from common.harness import Bench, cpu_timed, main, show
from sklearn.datasets import load_digits
from sklearn.decomposition import NMF, TruncatedSVD, non_negative_factorization
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torch_relunmd as nmd
from torch_relunmd.sklearn import NMD

GROUPS = 10


def labelled_matrices(bench: Bench) -> Iterator[tuple[str, Any, Any]]:
    if bench.quick:
        X, y = load_digits(return_X_y=True)
        yield "digits", sp.csr_array(X[:400]), y[:400]
        return
    for name, X in bench.matrices(["k1b", "mnist5k"]).items():
        if labels := bench.file(f"{name}_labels.npy"):
            yield name, sp.csr_array(X), np.load(labels)


def codes_from_part(model: Any, rows: Any, known: Any) -> Any:
    """Each method's best codes from the known columns alone, which is better than filling in 0."""
    H = model.components_[:, known]
    if isinstance(model, NMF):
        return non_negative_factorization(rows[:, known], H=H, n_components=len(H), update_H=False)[
            0
        ]
    if isinstance(model, TruncatedSVD):
        return np.linalg.lstsq(H.T, rows[:, known].T, rcond=None)[0].T
    return model.transform(np.where(known, rows, np.nan))


def held_out_error(model: Any, X: Any) -> float:
    """Each tenth of the rows has another tenth of the columns hidden. No guess is below zero."""
    group_of_column = np.random.default_rng(0).permutation(X.shape[1]) % GROUPS
    missed = whole = 0.0
    for group in range(GROUPS):
        rows, known = X[group::GROUPS].toarray(), group_of_column != group
        guesses = model.inverse_transform(codes_from_part(model, rows, known)).clip(min=0)
        missed += np.square(guesses - rows)[:, ~known].sum()
        whole += np.square(rows)[:, ~known].sum()
    return float(np.sqrt(missed / whole))


def transformers(bench: Bench) -> None:
    rows = []
    for name, X, y in labelled_matrices(bench):
        parts = train_test_split(X.astype(np.float32), y, test_size=0.2, stratify=y, random_state=0)
        train, test, train_classes, test_classes = parts
        rank = 8 if bench.quick else 20
        methods = {
            "TruncatedSVD": TruncatedSVD(rank, random_state=0),
            "NMF": NMF(rank, init="nndsvda", max_iter=1000, random_state=0),
            "NMD": NMD(rank),
            "NMD, l2=0": NMD(rank, l2=0, max_iter=30 if bench.quick else None),
        }
        for method in bench.chosen(methods):
            model = methods[method]
            with warnings.catch_warnings(action="ignore"):  # of fits that end at their cap
                seconds, codes = cpu_timed(partial(model.fit_transform, train))
                classifier = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
                classifier.fit(codes, train_classes)
                new_codes, error = model.transform(test), held_out_error(model, test)
            misses = model.inverse_transform(new_codes).clip(min=0) - test.toarray()
            rebuilt = float(np.linalg.norm(misses) / np.linalg.norm(test.data))
            accuracy = 100 * float(classifier.score(new_codes, test_classes))
            rows.append((name, rank, method, seconds, rebuilt, error, accuracy))
    header = "data", "rank", "method", "CPU seconds", "error, seen", "error, held out", "accuracy %"
    show("Fitted to four fifths of the rows, and measured on the others", header, rows)


def rank_choice(bench: Bench) -> None:
    problems = [(60, 50, 3, 0.0)]
    if not bench.quick:
        problems += [
            (200, 150, 5, 0.0),
            (300, 200, 12, 0.0),
            (400, 400, 8, 1.0),
            (600, 500, 6, 1.6),
        ]
    rows = []
    for m, n, rank, shift in problems:
        found = []
        for seed in range(1 if bench.quick else 5):
            generator = torch.Generator().manual_seed(seed)
            W, H, noise = (
                torch.randn(size, generator=generator) for size in ((m, rank), (rank, n), (m, n))
            )
            # One of the terms is a constant, which sets the share of zeros.
            if shift:
                W[:, 0], H[0] = 1.0, -shift * rank**0.5
            latent = W @ H
            X = (latent + 0.05 * latent.norm() / noise.norm() * noise).relu()
            ranks, steps = range(max(1, rank - 4), rank + 5), 100 if bench.quick else None
            found.append(
                nmd.tasks.choose_rank(X.to_sparse(), ranks, seed=seed, max_iter=steps).rank
            )
        rows.append(
            (f"{m}x{n}", f"{float((X == 0).float().mean()):.0%}", rank, " ".join(map(str, found)))
        )
    show(
        "Ranks chosen, with 5% noise before the ReLU", ("shape", "zeros", "planted", "chosen"), rows
    )


if __name__ == "__main__":
    main(__doc__, {"transformers": transformers, "rank_choice": rank_choice})

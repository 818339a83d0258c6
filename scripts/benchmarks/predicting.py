"""Predicting unseen entries with l2="auto", beside rivals that are tuned on the test data."""

import warnings
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from common.harness import Bench, cpu_timed, main, show
from scipy.sparse.linalg import svds
from scipy.special import kl_div
from sklearn.metrics import roc_auc_score
from sklearn.utils.extmath import randomized_svd

import torch_relunmd as nmd
from torch_relunmd.sklearn import NMD

Row = tuple[Any, ...]
SVD_RANKS = 2, 4, 8, 12, 16, 24, 32, 48, 64, 128


def planted_means(m: int, n: int, rank: int, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    return rng.gamma(0.3, 1, (m, rank)) @ rng.gamma(0.3, 1, (rank, n))


def planted_links(m: int, n: int, symmetric: bool) -> Any:
    """Ones between near points of a square."""
    rng = np.random.default_rng(0)
    rows = rng.random((m, 2))
    columns = rows if symmetric else rng.random((n, 2))
    distances = np.linalg.norm(rows[:, None] - columns, axis=2)
    links = rng.random((m, n)) < 0.3 * np.exp(-((distances / 0.15) ** 2))
    return sp.csr_array(np.triu(links, 1) | np.triu(links, 1).T if symmetric else links, dtype="f")


def relative(guess: Any, truth: Any) -> float:
    return float(np.linalg.norm(guess - truth) / np.linalg.norm(truth))


def dense(fit: nmd.Fit) -> Any:
    return fit.model().detach().cpu().numpy()


def truncations(X: Any) -> Iterator[tuple[int, Any, Any]]:
    ranks = [rank for rank in SVD_RANKS if rank < min(X.shape)]
    if sp.issparse(X):
        U, values, Vt = svds(X, ranks[-1], random_state=0)
        U, values, Vt = U[:, ::-1], values[::-1], Vt[::-1]
    else:
        U, values, Vt = randomized_svd(X, ranks[-1], random_state=0)
    return ((rank, U[:, :rank] * values[:rank], Vt[:rank]) for rank in ranks)


def halves(counts: Any) -> tuple[list[Any], list[Any]]:
    """Each molecule goes to one of two halves; the 2,000 genes that vary most are kept.

    Gives their raw counts, and their normalised logarithms.
    """

    def logarithms(raw: Any) -> Any:
        depths = raw.sum(1, keepdims=True).clip(min=1)
        return np.log1p(raw / depths * np.median(depths)).astype("f")

    whole = counts.toarray().astype(int)
    first = np.random.default_rng(0).binomial(whole, 0.5)
    genes = np.argsort(-logarithms(whole).var(0))[:2000]
    parts = first, whole - first
    return [own[:, genes] for own in parts], [logarithms(own)[:, genes] for own in parts]


def divergence(means: Any, seen: Any, unseen: Any) -> float:
    """KL is infinite at a guess of zero, so a tenth of each cell is spread as the mean cell is."""
    profiles = 0.9 * means / means.sum(1, keepdims=True).clip(1e-9)
    profiles = profiles + 0.1 * (seen.sum(0) + 0.5) / (seen.sum(0) + 0.5).sum()
    return float(kl_div(unseen, profiles * seen.sum(1, keepdims=True).clip(1)).mean())


def molecules(bench: Bench) -> None:
    rows: list[Row] = []
    planted = sp.csr_array(np.random.default_rng(0).poisson(3 * planted_means(150, 100, 4, 0)))
    for name, X in ({"planted": planted} if bench.quick else bench.matrices(["bladder"])).items():
        raw, (seen, unseen) = halves(X)
        mean = seen.mean(0)
        pca = {rank: A @ B + mean for rank, A, B in truncations(seen - mean)}
        best = min((relative(guess, unseen), rank) for rank, guess in pca.items())[1]
        found: list[Row] = [("PCA, best rank", best, "", "", pca[best])]
        for rank in (4,) if bench.quick else (10, 20, 50):
            seconds, fit = cpu_timed(partial(nmd.decompose, seen, rank, l2="auto"))
            found.append(("NMD", rank, fit.l2, seconds, dense(fit)))
        for *about, guess in found:
            kl = divergence(np.expm1(guess.clip(min=0)), *raw)
            rows.append((name, *about, f"{relative(guess, unseen):.4f}", f"{kl:.4f}"))
        rank = 4 if bench.quick else 10
        seconds, fit = cpu_timed(partial(nmd.decompose, raw[0], rank, l2="auto", loss="kl"))
        kl = divergence(dense(fit), *raw)
        rows.append((name, "NMD of raw counts, kl", rank, fit.l2, seconds, "", f"{kl:.4f}"))
    header = "data", "method", "rank", "l2", "CPU seconds", "error", "KL"
    show("Fitted to half of the molecules, and measured on the other half", header, rows)


def links(bench: Bench) -> None:
    rows: list[Row] = []
    planted = {"planted": planted_links(300, 300, True)}
    for name, graph in (planted if bench.quick else bench.matrices(["cora", "pubmed"])).items():
        rng, graph = np.random.default_rng(0), sp.csr_array(graph, dtype="f")
        upper = sp.triu(graph, 1).tocoo()
        hidden = rng.random(upper.nnz) < 0.1
        seen = sp.csr_array(
            (upper.data[~hidden], (upper.row[~hidden], upper.col[~hidden])), graph.shape
        )
        seen = seen + seen.T
        i, j = rng.integers(graph.shape[0], size=(2, 50_000))
        absent = (i != j) & (graph[i, j] == 0)
        i, j = np.r_[upper.row[hidden], i[absent]], np.r_[upper.col[hidden], j[absent]]
        auc = partial(roc_auc_score, np.arange(len(i)) < hidden.sum())
        best = max((auc((A[i] * B.T[j]).sum(1)), rank) for rank, A, B in truncations(seen))
        rows.append((name, "SVD, best rank", best[1], "", best[0], ""))
        for rank in (8,) if bench.quick else (16, 64) if len(seen.indptr) < 10_000 else (16,):
            seconds, fit = cpu_timed(partial(nmd.decompose, seen, rank, l2="auto"))
            scores = fit.model.entries(i, j, latent=True).detach()
            rows.append((name, "NMD", rank, fit.l2, auc(scores), seconds))
    header = "graph", "method", "rank", "l2", "AUC", "CPU seconds"
    show("A tenth of the edges hidden", header, rows)


def interactions(bench: Bench) -> tuple[Any, Any, int] | None:
    """Those to fit, those to find, and the rank."""
    if bench.quick:
        X = planted_links(300, 200, False)
        unseen = X.multiply(np.random.default_rng(1).random(X.shape) < 0.2).tocsr()
        unseen.eliminate_zeros()
        return X - unseen, unseen, 12
    paths = [bench.file(f"epinions_{part}.npz") for part in ("train", "test")]
    found = [sp.csr_array(sp.load_npz(path), dtype="f") for path in paths if path]
    return (found[0], found[1], 64) if len(found) == 2 else None


def als(X: Any, rank: int, alpha: float, penalty: float) -> Any:
    kind, threads = (
        import_module("implicit.cpu.als").AlternatingLeastSquares,
        torch.get_num_threads(),
    )
    with warnings.catch_warnings(action="ignore"):  # of BLAS's threads
        model = kind(rank, penalty, alpha, num_threads=threads, random_state=0)
    model.fit(sp.csr_matrix(X), show_progress=False)
    return model


def recommending(bench: Bench) -> None:
    rows: list[Row] = []
    if found := interactions(bench):
        X, unseen, rank = found
        users = np.flatnonzero(np.diff(unseen.indptr))

        def ndcg(model: Any) -> float:
            top = model.topk(users, 10, exclude=X)[1]
            return float(nmd.metrics.functional.ndcg_at_k(top, unseen[users] > 0))

        def ndcg_of(W: Any, H: Any) -> float:
            return ndcg(nmd.ReLUNMD.from_factors(W.copy(), H.copy()))

        seconds, fit = cpu_timed(partial(nmd.decompose, X, rank, l2="auto"))
        setting = f"l2 {fit.l2:.3g}, zero_weight {fit.model.zero_weight:.2g}"
        rows.append(("NMD", setting, ndcg(fit.model), seconds))
        if "NMD" not in bench.only:
            tried = {"SVD": [(f"rank {r}", ndcg_of(A, B), 0.0) for r, A, B in truncations(X)]}
            grid = [(alpha, share * alpha) for alpha in (10, 20, 40, 80) for share in (2.5, 5, 10)]
            for alpha, penalty in grid[:2] if bench.quick else grid:
                seconds, model = cpu_timed(partial(als, X, rank, alpha, penalty))
                score = ndcg_of(model.user_factors, model.item_factors.T)
                setting = f"alpha {alpha}, regularization {penalty:g}"
                tried.setdefault("ALS", []).append((setting, score, seconds))
            tried["EASE"] = list(ease(X, users, unseen))
            for method, results in tried.items():
                setting, score, seconds = max(results, key=lambda result: result[1])
                rows.append((method, setting, score, seconds or ""))
    rows = [(method, setting, f"{score:.4f}", seconds) for method, setting, score, seconds in rows]
    header = "method", "setting", "nDCG@10", "CPU seconds"
    show("The ten best new items for each user", header, rows)


def ease(X: Any, users: Any, unseen: Any) -> Iterator[tuple[str, float, float]]:
    """Steck's model, with a dense matrix of items by items."""
    gram, seen = torch.from_numpy((X.T @ X).toarray()), X[users]
    for penalty in 100, 300, 1000:
        ridged = gram + penalty * torch.eye(len(gram))
        seconds, inverse = cpu_timed(lambda: torch.cholesky_inverse(torch.linalg.cholesky(ridged)))  # noqa: B023
        scores = seen @ (inverse / -inverse.diagonal()).fill_diagonal_(0).contiguous().numpy()
        scores[seen.nonzero()] = -np.inf
        top = torch.from_numpy(scores).topk(10).indices
        score = float(nmd.metrics.functional.ndcg_at_k(top, unseen[users] > 0))
        yield f"penalty {penalty}", score, seconds


def folding_in(bench: Bench) -> None:
    rows = []
    if found := interactions(bench):
        X, _, rank = found
        new, old = X[: min(1000, X.shape[0] // 3)], X[min(1000, X.shape[0] // 3) :]
        ours, theirs, listed = NMD(rank).fit(old), als(old, rank, 20, 100), sp.csr_matrix(new)
        fold_in = partial(theirs.recalculate_user, np.arange(new.shape[0]), listed)
        seconds = bench.fastest(partial(ours.transform, new), fold_in, repeats=5)
        rows.append((new.shape[0], *seconds, seconds[0] / seconds[1]))
    show("Codes for new users, in seconds", ("users", "transform", "implicit", "ratio"), rows)


def missing(bench: Bench) -> None:
    rows = []
    sizes = [(120, 80, 4, 4)] + [(120, 80, 4, 12), (400, 300, 8, 8), (400, 300, 8, 24)] * (
        not bench.quick
    )
    for m, n, planted, rank in sizes:
        errors = []
        for seed in range(1 if bench.quick else 5):
            rng = np.random.default_rng(seed + 100)
            X, known = rng.poisson(planted_means(m, n, planted, seed)), rng.random((m, n)) > 0.3
            with warnings.catch_warnings(action="ignore"):  # of wild values
                fits = [nmd.decompose(X, rank, mask=known, l2="auto")]
                grid = [0, *(2 ** np.arange(0, 5, 1 if bench.quick else 0.5))]
                fits += [nmd.decompose(X, rank, mask=known, l2=l2, max_iter=100) for l2 in grid]
            auto, none, *fixed = (relative(dense(fit)[~known], X[~known]) for fit in fits)
            errors.append((none, auto, min(fixed), auto / min(fixed)))
        rows.append((f"{m}x{n}", planted, rank, *np.mean(errors, 0)[:3], np.max(errors, 0)[3]))
    header = "shape", "planted", "rank", "no l2", "auto", "best fixed", "worst ratio"
    show("The error on the 30% of Poisson counts that are missing", header, rows)


if __name__ == "__main__":
    experiments = molecules, links, recommending, folding_in, missing
    main(__doc__, {experiment.__name__: experiment for experiment in experiments})

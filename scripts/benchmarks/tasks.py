"""The tasks, beside eBCD, truncated SVD and spectral clustering."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from common import matrices, published
from common.harness import Bench, main, show
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import svds
from sklearn.cluster import SpectralClustering
from sklearn.metrics import confusion_matrix, normalized_mutual_info_score
from torch import Tensor
from torch.nn.functional import normalize

import torch_relunmd as nmd
from torch_relunmd.metrics.functional import mean_angular_deviation, relative_error


def distances(bench: Bench) -> None:
    rows, shares = [], (0.5,) if bench.quick else (0.1, 0.2, 0.3, 0.5, 0.7, 0.9)
    for layout in "uniform", "clusters", "spiral":
        points = matrices.point_layout(layout, 40 if bench.quick else 200, 0)
        D, ours, theirs = torch.cdist(points, points).square(), [], []
        for share in shares:
            t = float(D.quantile(share))
            with warnings.catch_warnings(action="ignore"):
                found = nmd.tasks.complete_distances(D, t > D, 3, threshold=t).distances
            fit = nmd.decompose(
                (t - D).relu(), 5, solver="ebcd", offset=t, tol=1e-9, **bench.budget(1 / 5)
            )
            ours.append(f"{relative_error(found, D):.0e}")
            theirs.append(f"{relative_error(t - fit.model.latent().detach(), D):.0e}")
        rows += [(layout, "ours", *ours), (layout, "eBCD", *theirs)]
    header = "layout", "method", *(f"{share:.0%}" for share in shares)
    show(
        f"Error in all squared distances, from the smallest; eBCD has {bench.seconds / 5:g} s",
        header,
        rows,
    )


def embedding(bench: Bench) -> None:
    rows = []
    for name, X in bench.matrices(published.EMBEDDING).items():
        threshold, *ranks = published.EMBEDDING[name]
        X = X.astype(np.float32)
        points = torch.from_numpy(X.toarray())
        gram, norms = points @ points.T, points.norm(dim=1)
        near = (gram > threshold * torch.outer(norms, norms)).fill_diagonal_(False)
        for rank in ranks:
            U, values, _ = svds(X, rank, random_state=0)
            found = {
                "ours": nmd.tasks.embed(X, rank, threshold=threshold, **bench.budget()).points,
                "eBCD": published_embedding(bench, gram, threshold, rank),
                "SVD": torch.from_numpy(U * values),
            }
            deviations = (
                float(mean_angular_deviation(own, X, threshold=threshold).rad2deg())
                for own in found.values()
            )
            rows.append(
                (name, rank, *deviations, *map(partial(overlap, near, threshold), found.values()))
            )
    header = (
        "matrix",
        "rank",
        *(f"{what}, {way}" for what in ("degrees", "Jaccard") for way in ("ours", "eBCD", "SVD")),
    )
    show(f"Angular deviation and neighbour overlap after {bench.seconds:g} s", header, rows)


def published_embedding(bench: Bench, gram: Tensor, threshold: float, rank: int) -> Tensor:
    norms = gram.diagonal().sqrt()
    S = (gram - threshold * torch.outer(norms, norms)).relu()
    theta = nmd.decompose(S, rank, solver="ebcd", **bench.budget()).model.latent().detach()
    u = theta.diagonal().relu().sqrt()
    values, vectors = torch.linalg.eigh(
        (theta + theta.T) / 2 + threshold / (1 - threshold) * torch.outer(u, u)
    )
    points: Tensor = vectors[:, -rank:] * values[-rank:].relu().sqrt()
    return points


def overlap(near: Tensor, threshold: float, points: Tensor) -> float:
    """The Jaccard index of the pairs that are similar before and after."""
    directions = normalize(points)
    found = (directions @ directions.T > threshold).fill_diagonal_(False)
    return float((near & found).sum() / (near | found).sum())


def clustering(bench: Bench) -> None:
    rows = []
    for name, (points, labels) in bench.labelled_points().items():
        k, graph = len(set(labels)), nmd.tasks.similarity_graph(points)
        spectral = SpectralClustering(k, affinity="precomputed", random_state=0)
        with warnings.catch_warnings(action="ignore"):  # that the graph has several components
            theirs = spectral.fit_predict(graph.to_dense().numpy())
        rows.append(
            (
                name,
                *scores(labels, nmd.tasks.cluster(graph, k).labels.numpy()),
                *scores(labels, theirs),
            )
        )
    show("Clustering", ("data", "accuracy", "NMI", "spectral accuracy", "spectral NMI"), rows)


def scores(labels: Any, found: Any) -> tuple[float, float]:
    counts = confusion_matrix(labels, found)
    matched = counts[linear_sum_assignment(counts, maximize=True)].sum()
    return float(matched / len(labels)), float(normalized_mutual_info_score(labels, found))


if __name__ == "__main__":
    main(__doc__, {own.__name__: own for own in (distances, embedding, clustering)})

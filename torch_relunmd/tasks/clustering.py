"""Cluster a graph by its symmetric factors."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..decomposition import Fit, decompose
from ..target import Matrix

_RESTARTS, _K_MEANS_STEPS = 20, 30


@dataclass(frozen=True, kw_only=True)
class Clustering:
    """The result of ``cluster``.

    Attributes:
        labels: (n,) integers from 0 to k - 1.
        fit: That of the graph.
    """

    labels: Tensor
    fit: Fit


def cluster(graph: Matrix, k: int, *, seed: int = 0, **options: Any) -> Clustering:
    """Split a symmetric (n, n) ``graph``, such as ``similarity_graph``'s, into ``k`` groups.

    It fits the symmetric model at rank k, and runs k-means on that model's leading eigenvectors;
    the rows of U itself cluster badly, since the ReLU lets them curl up. So it is about as good as
    spectral clustering, and also leaves the graph compressed.

    Args:
        graph: (n, n) symmetric weights, none negative; dense or sparse.
        k: The number of groups.
        seed: Fixes the fit and the k-means.
        **options: Passed to ``decompose``.
    """
    k = checks.whole_number(k, "k", 1)
    defaults: dict[str, Any] = {
        "exact_diagonal": True,
        "offset": "learn",
        "init": "svd",
        "max_iter": 100,
        "rank": k,
    }
    fit = decompose(graph, symmetric=True, seed=seed, **defaults | options)
    smoothed = fit.model.to_sparse()
    labels = _k_means(_spectral_directions(smoothed.cpu(), k, seed), k, seed)
    return Clustering(labels=torch.from_numpy(labels).to(smoothed.device, torch.long), fit=fit)


def _spectral_directions(graph: Tensor, k: int, seed: int) -> Any:
    """The rows of the k leading eigenvectors of D^-½ A D^-½, each of length 1."""
    import scipy.sparse as sp
    from scipy.sparse.linalg import eigsh

    n = len(graph)
    A = sp.csc_array((graph.values().double().numpy(), graph.indices().numpy()), shape=(n, n))
    degrees = A.sum(axis=1)
    scaling = sp.diags_array(np.where(degrees > 0, degrees, 1) ** -0.5)
    A = (scaling @ A @ scaling).tocsc()
    if 4 * k >= n:
        vectors = np.linalg.eigh(A.toarray())[1][:, -k:]
    else:  # inverted about 1, where the eigenvalues crowd
        start = np.random.default_rng(seed).standard_normal(n)
        vectors = eigsh(A, k, sigma=1 + 1e-6, v0=start)[1]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-300)


def _k_means(points: Any, k: int, seed: int) -> Any:
    from scipy.cluster.vq import kmeans2

    generator, best = np.random.default_rng(seed), (np.inf, None)
    k = min(k, len(np.unique(points.round(6), axis=0)))
    for _ in range(_RESTARTS):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # an empty cluster only loses the contest
            centres, labels = kmeans2(points, k, _K_MEANS_STEPS, minit="++", seed=generator)
        best = min(
            best, (np.square(points - centres[labels]).sum(), labels), key=lambda run: run[0]
        )
    return best[1]

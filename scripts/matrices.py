"""Matrices generated from their definitions."""

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import NDArray
from torch import Tensor

# The modified Shepp-Logan phantom (Toft): intensity, half-axes, centre, and tilt in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def phantom(size: int = 256) -> NDArray[np.float64]:
    axis = np.linspace(-1, 1, size)
    x, y = np.meshgrid(axis, -axis)
    image = np.zeros((size, size))
    for intensity, a, b, x0, y0, degrees in _ELLIPSES:
        turned = ((x - x0) + 1j * (y - y0)) * np.exp(-1j * np.radians(degrees))
        image[(turned.real / a) ** 2 + (turned.imag / b) ** 2 <= 1] += intensity
    return image.round(6) + 0.0  # 1 - 0.8 - 0.2 must be zero


def mycielski(order: int = 10) -> sp.csr_array:
    """The adjacency matrix of the triangle-free Mycielski graph that needs ``order`` colours."""
    graph = sp.csr_array([[0.0, 1.0], [1.0, 0.0]])
    for _ in range(order - 2):
        hub = sp.csr_array(np.ones((graph.shape[0], 1)))
        graph = sp.block_array([[graph, graph, None], [graph, None, hub], [None, hub.T, None]])
    return graph.tocsr()


def completion(size: int, rank: int, seed: int, noise: float = 0.0) -> tuple[Tensor, Tensor]:
    """max(0, WH + noise) for Gaussian factors, and the hidden WH; ``noise`` is relative."""
    rng = np.random.default_rng(seed)
    hidden = rng.standard_normal((size, rank)) @ rng.standard_normal((rank, size))
    extra = rng.standard_normal((size, size))
    seen = hidden + extra * (noise * np.linalg.norm(hidden) / np.linalg.norm(extra))
    return torch.from_numpy(seen).relu(), torch.from_numpy(hidden)


def thresholded_gram(size: int, rank: int, share: float, seed: int) -> Tensor:
    """max(0, UUᵀ - share · max(UUᵀ)) for a Gaussian U."""
    U = torch.from_numpy(np.random.default_rng(seed).standard_normal((size, rank)))
    gram = U @ U.T
    return (gram - share * gram.max()).relu()


def neighbour_graph(points: NDArray[np.float64]) -> sp.csr_array:
    """The self-tuning similarity graph of Zelnik-Manor and Perona, normalised by its degrees."""
    from scipy.spatial import KDTree

    n = len(points)
    count = int(np.log2(n)) + 1
    distances, nearest = KDTree(points).query(points, count + 1, workers=-1)
    distances, nearest = distances[:, 1:], nearest[:, 1:]
    sigma = distances[:, 6]
    weights = np.exp(-(distances**2) / (sigma[:, None] * sigma[nearest]))
    rows = np.arange(n).repeat(count)
    graph = sp.csr_array((weights.ravel(), (rows, nearest.ravel())), shape=(n, n))
    graph = graph.maximum(graph.T)
    scaling = sp.diags_array(graph.sum(axis=1) ** -0.5)
    return (scaling @ graph @ scaling).tocsr()

"""Matrices generated from their definitions."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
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


def neighbour_graph(size: int, neighbours: int = 20) -> sp.csr_array:
    """Points in a cube, each joined to its nearest with Gaussian weights."""
    points = np.random.default_rng(0).uniform(size=(size, 3))
    distances, nearest = (side[:, 1:] for side in KDTree(points).query(points, neighbours + 1))
    weights = np.exp(-((distances / distances[:, 6:7]) ** 2)).astype(np.float32)
    starts = np.arange(size + 1) * neighbours
    return sp.csr_array((weights.ravel(), nearest.ravel(), starts), shape=(size, size))


def preferential_attachment(size: int, links: int = 2) -> sp.csr_array:
    """A graph with hubs: each new node links to older ones, chosen by their degree."""
    rng, ends = np.random.default_rng(0), [0, 1]
    for node in range(2, size):
        for other in {ends[k] for k in rng.integers(len(ends), size=links)}:
            ends += [node, other]
    half = sp.csr_array((np.ones(len(ends) // 2), (ends[::2], ends[1::2])), shape=(size, size))
    return half + half.T


def interactions(m: int, n: int, draws: int, topics: int = 200, seed: int = 0) -> sp.csr_matrix:
    """Logs of counts with no geometry. Rows, columns and each row's topics are heavy-tailed."""
    rng = np.random.default_rng(seed)

    def heavy(size: int, count: int, power: float) -> Any:
        weights = np.cumsum(np.arange(1, size + 1) ** -power)
        return np.searchsorted(weights, rng.random(count) * weights[-1])

    tastes = heavy(topics, 3 * m, 0.7).reshape(m, 3)
    shelves = heavy(n, topics * 2000, 0.5).reshape(topics, 2000)
    rows = heavy(m, draws, 0.5)
    columns = shelves[tastes[rows, heavy(3, draws, 1.0)], heavy(2000, draws, 1.0)]
    places = rng.permutation(m)[rows], rng.permutation(n)[columns]
    return sp.csr_matrix((np.ones(draws, np.float32), places), (m, n)).log1p()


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


def noisy_stack(count: int, size: int, rank: int) -> Tensor:
    """Sparse matrices that are near a ReLU of this rank, but that no fit makes exact."""
    rng = np.random.default_rng(0)
    W, H = rng.standard_normal((2, count, rank, size))
    hidden = W.transpose(0, 2, 1) @ H / rank**0.5 + 0.2 * rng.standard_normal((count, size, size))
    return torch.from_numpy(hidden - 1).relu().float()


def point_layout(kind: str, count: int, seed: int) -> Tensor:
    """Points in 3-D: "uniform" in a cube of side 10, in six "clusters", or along a "spiral"."""
    rng = np.random.default_rng(seed)
    if kind == "uniform":
        points = rng.uniform(0, 10, (count, 3))
    elif kind == "clusters":
        points = rng.uniform(-10, 10, (6, 3))[np.arange(count) % 6] + rng.normal(0, 3, (count, 3))
    else:
        turn = rng.uniform(0, 4 * np.pi, count)
        points = np.stack([5 * np.cos(turn), 5 * np.sin(turn), turn], axis=1)
    return torch.from_numpy(points)


if __name__ == "__main__":  # write the two built-in matrices into the folder given
    sp.save_npz(Path(sys.argv[1], "mycielski.npz"), mycielski())
    np.save(Path(sys.argv[1], "phantom.npy"), phantom())

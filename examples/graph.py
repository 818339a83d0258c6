"""From an edge list to an embedding that gives back every edge exactly, and a picture of it."""

import argparse
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.collections import LineCollection

import torch_relunmd as nmd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("edges", nargs="?", type=Path, help="two node names on each line")
parser.add_argument("--rank", type=int, default=12)
parser.add_argument("--output", default="graph.png")
options = parser.parse_args()

with tempfile.TemporaryDirectory() as folder:
    if options.edges is None:  # 600 nodes in six communities; one link in thirty leaves its own
        rng, options.edges = np.random.default_rng(0), Path(folder, "edges.txt")
        source = np.arange(1800) % 600
        community = np.where(rng.random(1800) < 1 / 30, rng.integers(6, size=1800), source // 100)
        np.savetxt(
            options.edges, np.c_[source, 100 * community + rng.integers(100, size=1800)], "%d"
        )
    listed = nmd.io.read_matrix(options.edges, format="edges").to_sparse_coo()
pairs = (listed + listed.t()).coalesce().indices()  # undirected, and without weights
X = torch.sparse_coo_tensor(pairs, torch.ones(pairs.shape[1]), listed.shape, check_invariants=True)

# With a ceiling of 1, an edge asks only for a product of at least 1, and any other pair for one of
# at most 0. Below this tolerance no entry can be off by a half, so rounding gives back the graph.
fit = nmd.decompose(X, options.rank, ceiling=1, tol=0.49 / pairs.shape[1] ** 0.5)
wrong = (fit.model.to_sparse() - X).coalesce().values().round().count_nonzero()
print(f"{len(X)} nodes at rank {options.rank}, {fit.n_iter} steps; wrong entries {wrong}")

# Only a row's direction decides its neighbours. Draw the directions along their two main axes.
directions = torch.nn.functional.normalize(fit.model.state_dict()["W"])
directions -= directions.mean(0)
points = (directions @ torch.linalg.svd(directions, full_matrices=False).Vh[:2].T).numpy()
figure, ax = plt.subplots(figsize=(6, 6), layout="constrained")
ax.add_collection(LineCollection(list(points[pairs.T.numpy()]), color="grey", lw=0.2, alpha=0.3))
ax.scatter(points[:, 0], points[:, 1], c=np.arange(len(points)), s=8, zorder=2)
ax.set_axis_off()
figure.savefig(options.output)

"""Find points on a spiral from the smallest 30% of their distances."""

import argparse

import matplotlib.pyplot as plt
import torch

import torch_relunmd as nmd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="distances.png")
options = parser.parse_args()
torch.manual_seed(0)

turn = 4 * torch.pi * torch.rand(200, dtype=torch.float64)
points = torch.stack([5 * turn.cos(), 5 * turn.sin(), turn], dim=1)
D = torch.cdist(points, points).square()
threshold = float(D.quantile(0.3))
result = nmd.tasks.complete_distances(D, threshold > D, dim=3, threshold=threshold)
print(f"error {nmd.metrics.functional.relative_error(result.distances, D):.1e}")

figure, axes = plt.subplots(1, 2, figsize=(9, 4), subplot_kw={"projection": "3d"})
for ax, title, own in zip(
    axes, ("truth", "found, up to a rotation"), (points, result.points), strict=True
):
    ax.scatter(*own.T, c=turn)
    ax.set_title(title)
figure.savefig(options.output)

"""Embed sparse points in 16 dimensions, keeping the angles between similar ones."""

import argparse

import matplotlib.pyplot as plt
import torch

import torch_relunmd as nmd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="embedding.png")
options = parser.parse_args()
torch.manual_seed(0)

# Each point uses the few features near its place on a ring, so their rank is high.
place = torch.rand(600, 1)
gap = (place - torch.rand(2000) + 0.5) % 1 - 0.5
points = (1 - gap.abs() / 0.02).relu().to_sparse()
result = nmd.tasks.embed(points, 16, threshold=0.3, max_iter=500)
change = nmd.metrics.functional.mean_angular_deviation(result.points, points, threshold=0.3)
print(f"degrees {change.rad2deg():.2f}")

before, after = (torch.nn.functional.normalize(own.to_dense()) for own in (points, result.points))
figure, ax = plt.subplots(figsize=(4.5, 4.5), layout="constrained")
ax.plot((before[:60] @ before.T).flatten(), (after[:60] @ after.T).flatten(), ".", markersize=2)
ax.axhline(0.3, color="grey")
ax.set(xlabel="cosine in 2,000 dimensions", ylabel="cosine in 16")
figure.savefig(options.output)

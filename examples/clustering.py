"""Cluster three rings through their neighbour graph."""

import argparse

import matplotlib.pyplot as plt
import torch

import torch_relunmd as nmd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="clustering.png")
options = parser.parse_args()
torch.manual_seed(0)

ring, angle = torch.arange(600) % 3, 2 * torch.pi * torch.arange(600) / 600
points = (1 + ring[:, None]) * torch.stack([angle.cos(), angle.sin()], dim=1)
points += 0.07 * torch.randn(600, 2)
result = nmd.tasks.cluster(nmd.tasks.similarity_graph(points), k=3, rank=10)
agree = (result.labels[:, None] == result.labels) == (ring[:, None] == ring)
print(f"share of pairs wrongly joined or parted {1 - agree.float().mean():.3f}")

figure, ax = plt.subplots(figsize=(4.5, 4.5), layout="constrained")
ax.scatter(points[:, 0], points[:, 1], c=result.labels, s=8)
figure.savefig(options.output)

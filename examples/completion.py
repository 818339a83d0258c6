"""Recover a low-rank matrix from its positive entries alone."""

import argparse

import matplotlib.pyplot as plt
import torch

import torch_relunmd as nmd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="completion.png")
options = parser.parse_args()
torch.manual_seed(0)

hidden = torch.randn(80, 4, dtype=torch.float64) @ torch.randn(4, 100, dtype=torch.float64)
result = nmd.tasks.complete_low_rank(hidden.relu(), rank=4)
print(f"error {nmd.metrics.functional.relative_error(result.matrix, hidden):.1e}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
pictures = {"seen": hidden.relu(), "completed": result.matrix, "truth": hidden}
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture.numpy(), "RdBu_r", vmin=-5, vmax=5)
    ax.set_title(title)
figure.savefig(options.output)

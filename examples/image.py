"""Compress an image or a data set, and draw it beside SVD and top-k at the same bytes."""

import argparse

import matplotlib.pyplot as plt
import torch

import torch_relunmd as nmd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", help="the default is a drawing of rings")
parser.add_argument("--output", default="image.png")
parser.add_argument("--quick", action="store_true", help="few steps")
options = parser.parse_args()

if options.file:
    X = nmd.io.read_matrix(options.file).to_dense().float()
else:
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, 300)] * 2, indexing="ij")
    X = ((18 * torch.hypot(x - 0.2, y + 0.3 * x)).cos() - 0.5).relu() * (torch.hypot(x, y) < 0.95)

result = nmd.tasks.compress(X, ratio=0.25, max_iter=20 if options.quick else None)
print(result)
pictures = {"original": X}
for name, method in result.methods.items():
    pictures[f"{name}, error {method.error:.1%}"] = result.reconstruction(name)
figure, axes = plt.subplots(1, 4, figsize=(11, 3), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture.numpy(), "magma", vmin=0, vmax=float(X.max()), aspect="auto")
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig(options.output, dpi=80)

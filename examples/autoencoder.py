"""Predict a graph's hidden edges with an autoencoder whose loss counts every pair of nodes.

It reads a symmetric matrix such as cora.npz, or makes up a graph of neighbouring points.
"""

import argparse
from pathlib import Path
from typing import Any

import lightning as L
import scipy.sparse as sp
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torchmetrics.functional.classification import binary_auroc

import torch_relunmd as nmd


class Autoencoder(L.LightningModule):
    """Two graph convolutions encode the nodes, and max(0, ZZᵀ + offset) gives back the graph."""

    def __init__(self, nodes: int) -> None:
        super().__init__()
        self.features = nn.Parameter(0.1 * torch.randn(nodes, 64))
        self.mix, self.offset = nn.Linear(64, 32, bias=False), nn.Parameter(torch.tensor(0.0))

    def forward(self, graph: Tensor) -> Tensor:
        scale = graph.sum(1).to_dense()[:, None] ** -0.5
        hidden = scale * (graph @ (scale * self.features))
        codes: Tensor = scale * (graph @ (scale * self.mix(hidden.tanh())))
        return codes

    def training_step(self, graph: Tensor) -> Tensor:
        Z = self(graph)
        # A zero may be an edge that was not seen, so it weighs little.
        return nmd.nn.functional.latent_loss(Z, Z, graph, self.offset, 1, zero_weight=0.02)

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), 0.01)


def read_edges(path: Path | None) -> tuple[Tensor, int]:
    """Each edge once, as a column; and the number of nodes."""
    if path is None:
        points = torch.randn(600, 3)
        matrix = sp.coo_array((torch.cdist(points, points) < 0.5).numpy())
    else:
        matrix = sp.load_npz(path)
    upper = sp.triu(matrix + matrix.T, 1)
    return torch.stack([torch.tensor(upper.row), torch.tensor(upper.col)]).long(), upper.shape[0]


def with_loops(edges: Tensor, nodes: int) -> Tensor:
    index = torch.cat([edges, edges.flip(0), torch.arange(nodes).expand(2, -1)], 1)
    ones = torch.ones(index.shape[1])
    return torch.sparse_coo_tensor(index, ones, (nodes, nodes), check_invariants=True).coalesce()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", nargs="?", type=Path)
    parser.add_argument("--epochs", type=int, default=100)
    options = parser.parse_args()

    L.seed_everything(0)
    edges, nodes = read_edges(options.graph)
    is_hidden = torch.rand(edges.shape[1]) < 0.1
    graph, hidden = with_loops(edges[:, ~is_hidden], nodes), edges[:, is_hidden]
    net = Autoencoder(nodes)
    trainer = L.Trainer(
        max_epochs=options.epochs, devices=1, logger=False, enable_checkpointing=False
    )
    one_batch: Any = [graph]
    trainer.fit(net, DataLoader(one_batch, batch_size=None))

    Z, pairs = net(graph).detach(), torch.cat([hidden, torch.randint(nodes, hidden.shape)], 1)
    scores, is_edge = (
        (Z[pairs[0]] * Z[pairs[1]]).sum(1),
        torch.arange(pairs.shape[1]) < len(hidden.T),
    )
    print(f"hidden edges against random pairs: AUC {binary_auroc(scores, is_edge):.3f}")

"""Prune, compress and fine-tune a classifier under Lightning.

It uses scikit-learn's digits, or a sparse NAME.npz of images with NAME_labels.npy beside it.
"""

import argparse
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelPruning
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torch_relunmd as nmd


class Classifier(L.LightningModule):
    def __init__(self, features: int) -> None:
        super().__init__()
        hidden = nn.Linear(features, 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU()
        self.body = nn.Sequential(*hidden, nn.Linear(128, 10))

    def forward(self, images: Tensor) -> Any:
        return self.body(images)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), 2e-3)
        steps = int(self.trainer.estimated_stepping_batches)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return [optimizer], [{"scheduler": decay, "interval": "step"}]


def split_images(path: Path | None) -> tuple[TensorDataset, TensorDataset]:
    """Four fifths to train on, and the rest to test on."""
    if path is None:
        from sklearn.datasets import load_digits

        images, labels = map(torch.tensor, load_digits(return_X_y=True))
    else:
        images = nmd.io.read_matrix(path).to_dense()
        labels = torch.from_numpy(np.load(path.with_name(f"{path.stem}_labels.npy")))
    images, test = (images / images.max()).float(), torch.arange(len(labels)) % 5 == 0
    first, second = (TensorDataset(images[own], labels[own].long()) for own in (~test, test))
    return first, second


def train(net: Classifier, data: TensorDataset, epochs: int, *callbacks: L.Callback) -> None:
    quiet: Any = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = L.Trainer(max_epochs=epochs, devices=1, callbacks=list(callbacks), **quiet)
    trainer.fit(net, DataLoader(data, 128, shuffle=True))


def accuracy(net: Classifier, data: TensorDataset) -> float:
    images, labels = data.tensors
    return 100 * float((net(images).argmax(1) == labels).float().mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="?", type=Path)
    parser.add_argument("--quick", action="store_true", help="few epochs")
    options = parser.parse_args()

    L.seed_everything(0)
    training, test = split_images(options.images)
    net, third = Classifier(training.tensors[0].shape[1]), 5 if options.quick else 10
    pruning = ModelPruning(
        "l1_unstructured",
        parameter_names=["weight"],
        amount=lambda epoch: 0.8 * (epoch == third - 1),
    )
    compression = nmd.callbacks.NMDCompression(
        0.05, epoch=2 * third, calibration=[training.tensors]
    )
    train(net, training, 3 * third, pruning, compression)
    print(compression.report)
    print(f"accuracy {accuracy(net, test):.1f}")

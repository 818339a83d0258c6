"""A LightningModule for planted labels. Run as a script, it trains in two processes."""

import sys
import warnings
from functools import partial

import dense
import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader

import torch_relunmd as nmd

FEATURES = dense.gaussian(128, 4).float()
DIRECTIONS = nn.functional.normalize(dense.gaussian(60, 4, seed=1).float())
LABELS = (FEATURES @ DIRECTIONS.T).topk(3).indices.tolist()


class Tagger(L.LightningModule):
    def __init__(self, sparse=False):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Linear(4, 32), nn.Tanh())
        self.head = nmd.nn.NMDOutput(32, 60, 1, sparse=sparse)
        self.precision = nmd.metrics.PrecisionAtK()

    def training_step(self, batch):
        return self.head.loss(self.body(batch[0]), batch[1])

    def validation_step(self, batch):
        self.precision(self.head.topk(self.body(batch[0]), 1)[1], batch[1])
        self.log_dict({"precision": self.precision, "loss": self.training_step(batch)})

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.3)


def loader(size):
    samples = list(zip(FEATURES, LABELS, strict=True))
    return DataLoader(samples, size, collate_fn=partial(nmd.nn.collate_labels, num_labels=60))


def fit(net, size, epochs, **options):
    quiet = "logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"
    trainer = L.Trainer(
        accelerator="cpu", max_epochs=epochs, **dict.fromkeys(quiet, False) | options
    )
    trainer.fit(net, loader(size))
    return trainer


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    nets = [Tagger(sparse) for sparse in (False, True)]
    for net in nets:
        fit(net, 32, 3, accumulate_grad_batches=2, strategy="ddp_fork", devices=2)
    torch.save([net.state_dict() for net in nets], sys.argv[1])

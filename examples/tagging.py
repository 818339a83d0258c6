"""Tag web pages with NMDOutput, under Lightning.

It reads delicious_features.npz and delicious_tags.npz from a folder, or makes up pages and tags.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import scipy.sparse as sp
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torch_relunmd as nmd

Pages = list[tuple[Tensor, list[int]]]


class Tagger(L.LightningModule):
    def __init__(self, words: int, tags: int) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(words, 256), nn.ReLU())
        self.head = nmd.nn.NMDOutput(256, tags, ceiling=1)
        self.ndcg, self.precision = nmd.metrics.NDCGAtK(5), nmd.metrics.PrecisionAtK(1)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.head.loss(self.body(batch[0]), batch[1])

    def test_step(self, batch: list[Tensor]) -> None:
        _, best = self.head.topk(self.body(batch[0]), 5)
        self.ndcg(best, batch[1])
        self.precision(best, batch[1])
        self.log_dict({"ndcg": self.ndcg, "precision": self.precision})

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), 1e-3)


def delicious(folder: Path) -> tuple[Pages, Pages, int]:
    """The published training and test sets, and the number of tags."""
    words, tags = (sp.load_npz(folder / f"delicious_{part}.npz") for part in ("features", "tags"))
    pages = list(zip(torch.tensor(words.toarray()).float(), tags.tolil().rows, strict=True))
    return pages[:12_920], pages[12_920:], tags.shape[1]


def made_up() -> tuple[Pages, Pages, int]:
    """A page's words and its five tags both follow from a few hidden topics."""
    topics = torch.randn(3000, 6)
    words = (topics @ torch.randn(6, 100) > 2).float()
    tags = (topics @ nn.functional.normalize(torch.randn(200, 6)).T).topk(5).indices
    pages = list(zip(words, tags.tolist(), strict=True))
    return pages[:2500], pages[2500:], 200


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--epochs", type=int, default=10)
    options = parser.parse_args()

    L.seed_everything(0)
    training, test, count = delicious(options.folder) if options.folder else made_up()
    collate = partial(nmd.nn.collate_labels, num_labels=count)
    loader: Any = partial(DataLoader, batch_size=128, collate_fn=collate)
    net = Tagger(len(training[0][0]), count)
    trainer = L.Trainer(
        max_epochs=options.epochs, devices=1, logger=False, enable_checkpointing=False
    )
    trainer.fit(net, loader(training, shuffle=True))
    (found,) = trainer.test(net, loader(test), verbose=False)
    print(f"nDCG at 5 {found['ndcg']:.3f}, precision at 1 {found['precision']:.3f}")

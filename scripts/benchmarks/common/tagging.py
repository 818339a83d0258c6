"""Two tasks with many labels, and one network trained on them under each loss."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn
from torch.nn import functional

import torch_relunmd as nmd

_BATCH, _SAMPLED_SHARE, _PATIENCE = 256, 0.05, 4


class Task(NamedTuple):
    batch: Callable[[Any], tuple[Any, Any]]  # the inputs and the labels of some rows, as CSR
    training: Any  # rows
    held_out: list[tuple[Any, Any]]  # the batches for validation and for testing
    body: Callable[[], nn.Module]
    width: int
    places: tuple[int, ...]  # the k of each precision
    exclude_inputs: bool = False


class Dense(nn.Linear):
    def forward(self, words: Any) -> Tensor:
        return super().forward(torch.from_numpy(words.toarray())).relu()


class Bag(nn.Module):
    def __init__(self, words: int, width: int) -> None:
        super().__init__()
        self.bag, self.norm = nn.EmbeddingBag(words, width), nn.LayerNorm(width)
        nn.init.normal_(self.bag.weight, std=0.01)

    def forward(self, words: Any) -> Any:
        return self.norm(self.bag(torch.tensor(words.indices), torch.tensor(words.indptr[:-1])))


def delicious(path: Path) -> Task:
    """The published split; a tenth of its training pages validate."""
    words, tags = _ones(path.with_name("delicious_features.npz")), _ones(path)
    order = np.random.default_rng(0).permutation(12_920)
    held_out = [(words[rows], tags[rows]) for rows in (order[:1292], slice(12_920, None))]
    body = partial(Dense, 500, 256)
    return Task(lambda rows: (words[rows], tags[rows]), order[1292:], held_out, body, 256, (1, 5))


def missing_words(path: Path) -> Task:
    """From a random half of a document's words, the rest. Each batch draws its halves anew."""
    words, rng = _ones(path), np.random.default_rng(0)
    m, n = words.shape

    def halves(rows: Any) -> tuple[Any, Any]:
        given = words[rows]
        given.data *= torch.rand(given.nnz).numpy() < 0.5
        given.eliminate_zeros()
        return given, words[rows] - given

    torch.manual_seed(0)
    training, *others = np.split(rng.permutation(m), [m * 1800 // 2340, m * 2000 // 2340])
    return Task(halves, training, [*map(halves, others)], lambda: Bag(n, 128), 128, (10,), True)


def _ones(path: Path) -> Any:
    return sp.csr_array(sp.load_npz(path) > 0, dtype=np.float32)


def latent(head: Any, hidden: Tensor, labels: Any) -> Any:
    return head.loss(hidden, labels)


def bce(head: Any, hidden: Tensor, labels: Any) -> Tensor:
    targets = torch.from_numpy(labels.toarray())
    total = functional.binary_cross_entropy_with_logits(head(hidden), targets, reduction="sum")
    return total / len(hidden)


def softmax(head: Any, hidden: Tensor, labels: Any) -> Any:
    return -head(hidden).log_softmax(1)[labels.nonzero()].sum() / len(hidden)


def sampled_bce(head: Any, hidden: Tensor, labels: Any) -> Tensor:
    """Every label, and the zeros of some outputs, weighted to stand for all."""
    rows, columns = (torch.from_numpy(index) for index in labels.nonzero())
    pairs = hidden.index_select(0, rows) * head.weight.index_select(0, columns)
    drawn = torch.randperm(len(head.bias))[: round(_SAMPLED_SHARE * len(head.bias))]
    scores = functional.linear(hidden, head.weight.index_select(0, drawn), head.bias[drawn])
    zeros = functional.softplus(scores) * torch.from_numpy(1 - labels[:, drawn.numpy()].toarray())
    ones = functional.softplus(-pairs.sum(1) - head.bias.index_select(0, columns))
    return (ones.sum() + zeros.sum() / _SAMPLED_SHARE) / len(hidden)


LOSSES = {"NMDOutput": latent, "BCE": bce, "softmax": softmax, "sampled BCE": sampled_bce}


def epochs(task: Task, loss: Callable[..., Tensor], rate: float, seed: int) -> Iterator[Any]:
    """After each epoch of Adam, the precisions on the validation rows and on the test rows."""
    torch.manual_seed(seed)
    training, labels = task.training, task.batch(task.training)[1]
    body, head = task.body(), nmd.nn.NMDOutput(task.width, labels.shape[1], ceiling=1)
    if loss is not latent:  # the others do far better if they start at the labels' frequencies
        shares = torch.tensor((labels.sum(0) + 0.5) / (len(training) + 1))
        head.load_state_dict({"bias": shares.log() if loss is softmax else shares.logit()}, False)
    optimizer = torch.optim.Adam([*body.parameters(), *head.parameters()], rate, fused=True)
    while True:
        for batch in torch.randperm(len(training)).split(_BATCH):
            inputs, labels = task.batch(training[batch.numpy()])
            optimizer.zero_grad()
            loss(head, body(inputs), labels).backward()
            optimizer.step()
        yield np.array([_precisions(task, body, head, *held) for held in task.held_out])


@torch.no_grad()
def _precisions(task: Task, body: nn.Module, head: Any, inputs: Any, labels: Any) -> list[float]:
    _, best = head.topk(body(inputs), max(task.places), inputs if task.exclude_inputs else None)
    return [float(nmd.metrics.functional.precision_at_k(best, labels, k=k)) for k in task.places]


def best_epoch(task: Task, loss: Callable[..., Tensor], most: int, rate: float, seed: int) -> Any:
    """Stops after some epochs without a better result on the validation rows."""
    found, best = [], 0
    for epoch, precisions in zip(range(most), epochs(task, loss, rate, seed), strict=False):
        found.append(precisions)
        best = epoch if precisions[0].mean() > found[best][0].mean() else best
        if epoch - best >= _PATIENCE:
            break
    return found[best]

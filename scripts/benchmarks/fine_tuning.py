"""A Fashion-MNIST classifier at a twentieth of its bytes, in several ways, fine-tuned alike."""

import copy
import logging
import statistics
import warnings

import torch
from classifier import Classifier, accuracy, split_images, train
from common.harness import Bench, main, show
from torch import nn
from torch.nn.utils import prune

import torch_relunmd as nmd

_BUDGET = 0.05


def low_rank(net: Classifier, sizes: dict[int, int]) -> None:
    """At 2 bytes a number."""
    for index, nbytes in sizes.items():
        old = net.body[index]
        U, values, Vh = torch.linalg.svd(old.weight.data, full_matrices=False)
        rank = min(max(1, nbytes // (2 * (len(U) + Vh.shape[1]))), len(values))
        first, second = nn.Linear(Vh.shape[1], rank, bias=False), nn.Linear(rank, len(U))
        root = values[:rank].sqrt()
        first.weight.data, second.weight.data = root[:, None] * Vh[:rank], U[:, :rank] * root
        second.load_state_dict({"bias": old.bias}, strict=False)
        net.body[index] = nn.Sequential(first, second)


def pruned(net: Classifier, sizes: dict[int, int]) -> None:
    """In CSR, with 2-byte values and indices."""
    for index, nbytes in sizes.items():
        rows, columns = net.body[index].get_parameter("weight").shape
        prune.l1_unstructured(
            net.body[index], "weight", max(0, rows * columns - (nbytes - 2 * rows) // 4)
        )


def fine_tuning(bench: Bench) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    path = bench.file("fmnist10k.npz")
    (training, test), (epochs, more) = split_images(path), (1, 1) if bench.quick else (15, 8)
    found: dict[str, list[float]] = {}
    for seed in range(1 if bench.quick else 3):
        torch.manual_seed(seed)
        dense = Classifier(training.tensors[0].shape[1])
        train(dense, training, epochs)
        names = "dense", "ours", "ours, training every value", "low rank", "pruning"
        nets = {name: copy.deepcopy(dense) for name in names}
        report = nmd.nn.compress(nets["ours"], _BUDGET, calibration=[training.tensors])
        nmd.nn.compress(nets[names[2]], _BUDGET, calibration=[training.tensors], train_values=True)
        sizes = {
            i: own.matrix.nbytes
            for i, own in enumerate(nets["ours"].body)
            if isinstance(own, nmd.nn.NMDLinear)
        }
        low_rank(nets["low rank"], sizes)
        pruned(nets["pruning"], sizes)
        for name, net in nets.items():
            torch.manual_seed(seed)
            train(net, training, more)
            found.setdefault(name, []).append(accuracy(net, test))
    rows = [
        (name, statistics.mean(own), ", ".join(f"{a:.1f}" for a in own))
        for name, own in found.items()
    ]
    title = f"Accuracy in % on {'Fashion-MNIST' if path else 'digits'}; each layer has equal bytes"
    show(title, ("method", "mean", "by seed"), rows)
    print(f"\n{report}")


if __name__ == "__main__":
    main(__doc__, {"fine_tuning": fine_tuning})

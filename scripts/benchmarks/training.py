"""NMDOutput, NMD layers and models as operators, against what one would train instead."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from classifier import split_images
from common import tagging
from common.harness import Bench, main, show
from common.processes import new_process
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import prune

import torch_relunmd as nmd

_RATES = 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1
_BATCH, _FEATURES, _LABELS = 256, 128, 10


def tuned(bench: Bench, run: Callable[[float, int], Any], first: float) -> tuple[float, Any]:
    """The rate that validates best with one seed, and the test results of three seeds at it.

    ``run(rate, seed)`` gives both. The search goes on until the rates on either side are worse.
    """
    best = _RATES.index(first)
    tried = {best: run(first, 0)}
    while not bench.quick and (new := ({best - 1, best + 1} - {*tried}) & {*range(len(_RATES))}):
        tried[max(new)] = run(_RATES[max(new)], 0)
        best = max(tried, key=lambda index: tried[index][0].mean())
    others = [] if bench.quick else [run(_RATES[best], seed) for seed in (1, 2)]
    return _RATES[best], np.array([test for _, test in (tried[best], *others)])


def spread(values: Any, digits: int) -> str:
    return f"{values.mean():.{digits}f} (±{np.ptp(values) / 2:.{digits}f})"


def precision(bench: Bench) -> None:
    tasks = {"delicious_tags": (tagging.delicious, 20), "k1b": (tagging.missing_words, 12)}
    for name in bench.chosen(tasks):
        if (path := bench.file(f"{name}.npz")) is None:
            show(name, (), [])
            continue
        task, most, rows = tasks[name][0](path), 2 if bench.quick else tasks[name][1], []
        for loss in bench.chosen(tagging.LOSSES):
            run = partial(tagging.best_epoch, task, tagging.LOSSES[loss], most)
            rate, found = tuned(bench, run, 3e-3)
            rows.append((loss, rate, *(spread(column, 3) for column in found.T)))
        show(name, ("loss", "rate", *(f"precision at {k}" for k in task.places)), rows)


class Topics:
    """Batches whose labels follow their features. The labels' popularity has a long tail."""

    def __init__(self, outputs: int) -> None:
        self.outputs, self.centres = outputs, torch.randn(outputs // 100, _FEATURES)
        popularity = 1 / (10 + torch.randperm(outputs))
        self.labels = popularity.multinomial(3 * outputs, True).view(len(self.centres), -1)

    def batch(self, device: str, copies: int = 1) -> tuple[Tensor, Tensor]:
        """For a layer that is ``copies`` of one for these outputs."""
        topics = torch.randint(len(self.centres), (_BATCH,))
        hidden = (self.centres[topics] + torch.randn(_BATCH, _FEATURES)) / 2**0.5
        labels = self.labels[topics[:, None], torch.randint(300, (_BATCH, _LABELS))]
        labels += self.outputs * torch.randint(copies, labels.shape)
        targets = nmd.nn.collate_labels(list(labels), copies * self.outputs)
        return hidden.to(device).requires_grad_(), targets.to(device)


def step(layer: nn.Module, loss: Callable[..., Tensor], hidden: Tensor, targets: Tensor) -> None:
    layer.zero_grad()
    loss(hidden, targets).backward()


def last_layer(bench: Bench) -> None:
    torch.manual_seed(0)
    outputs, steps = (2000, 5) if bench.quick else (100_000, 100)
    topics, head = Topics(outputs), nmd.nn.NMDOutput(_FEATURES, outputs, 1, device=bench.device)
    optimizer = torch.optim.Adam(head.parameters(), 1e-3, fused=True)
    for _ in range(steps):
        step(head, head.loss, *topics.batch(bench.device))
        optimizer.step()
    linear = nn.Linear(_FEATURES, outputs, device=bench.device)
    linear.load_state_dict(head.state_dict())
    hidden, targets = topics.batch(bench.device)

    def bce(hidden: Tensor, targets: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(linear(hidden), targets)

    ours = partial(step, head, head.loss, hidden, targets)
    times = bench.fastest(partial(step, linear, bce, hidden, targets.to_dense()), ours, repeats=5)
    with torch.no_grad():
        positive = 100 * float((head(hidden) > 0).float().mean())
        searches = lambda: linear(hidden).topk(10), lambda: head.topk(hidden, 10)
        times += bench.fastest(*searches, repeats=7)
    works = ("forward and backward", times[0], times[1]), ("top 10", times[2], times[3])
    show(
        f"{outputs:,} outputs after {steps} steps, with {positive:.2f}% of the scores positive",
        ("work", "nn.Linear ms", "NMDOutput ms", "times as fast"),
        [(work, 1e3 * dense, 1e3 * own, dense / own) for work, dense, own in works],
    )
    with new_process() as process:
        seconds, extra = process.submit(tenfold, bench, head.cpu().state_dict(), topics).result()
    show(
        f"{10 * outputs:,} outputs: that layer ten times over",
        ("ms", "over a tenth of the outputs", "MB beyond parameters and gradients"),
        [(1e3 * seconds, seconds / times[1], extra)],
    )


def tenfold(bench: Bench, state: dict[str, Tensor], topics: Topics) -> tuple[float, float]:
    head = nmd.nn.NMDOutput(_FEATURES, 10 * topics.outputs, 1, device=bench.device)
    for name, parameter in head.named_parameters():
        parameter.detach().unflatten(0, (10, -1)).copy_(state[name])
    batch, before = topics.batch(bench.device, 10), bench.peak_gigabytes()
    (seconds,) = bench.fastest(partial(step, head, head.loss, *batch), repeats=3)
    gradients = sum(parameter.nbytes for parameter in head.parameters())
    return seconds, 1e3 * (bench.peak_gigabytes() - before) - gradients / 1e6


def low_rank(inputs: int, outputs: int, rank: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, rank, bias=False), nn.Linear(rank, outputs))


def planted(bench: Bench) -> None:
    side, steps, seeds = (32, 100, 1) if bench.quick else (128, 1500, 3)

    def error(build: Callable[..., nn.Module], seed: int) -> float:
        torch.manual_seed(seed)
        product = torch.randn(side, 6) @ torch.randn(6, side)
        weight = functional.softshrink(product, float(product.abs().quantile(0.9)))
        weight /= weight.std() * side**0.5
        layer = build(side, side, 8)
        optimizer = torch.optim.Adam(layer.parameters(), 0.01, fused=True)
        for _ in range(steps):
            x = torch.randn(128, side)
            optimizer.zero_grad()
            functional.mse_loss(layer(x), x @ weight.T).backward()
            optimizer.step()
        return float((layer(torch.eye(side)).detach() - weight.T).norm() / weight.norm())

    layers: dict[str, Callable[..., nn.Module]] = {
        "NMDLinear": nmd.nn.NMDLinear,
        "NMDLinear, leak=0": partial(nmd.nn.NMDLinear, leak=0),
        "low rank": low_rank,
    }
    errors = {name: [error(build, s) for s in range(seeds)] for name, build in layers.items()}
    show(
        f"A {side}×{side} weight of rank 6 with 90% zeros, learnt at rank 8 in {steps} steps",
        ("layer", "least error", "largest error"),
        [(name, min(found), max(found)) for name, found in errors.items()],
    )


def first_layer(bench: Bench) -> None:
    training, test = split_images(bench.file("fmnist10k.npz"))
    (images, labels), epochs = training.tensors, 2 if bench.quick else 20
    pixels, held = images.shape[1], len(images) // 8

    def run(kind: str, rank: int, rate: float, seed: int) -> Any:
        torch.manual_seed(seed)
        weights = rank * (pixels + 128)
        width = round((weights + 11 * 128) / (pixels + 11)) if kind == "narrow dense" else 128
        build: Any = {"NMDLinear": nmd.nn.NMDLinear, "low rank": low_rank}.get(kind)
        first = build(pixels, width, rank) if build else nn.Linear(pixels, width)
        net = nn.Sequential(first, nn.ReLU(), nn.Linear(width, 10))
        optimizer = torch.optim.Adam(net.parameters(), rate, fused=True)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
        for epoch in range(1, epochs + 1):
            for batch in (held + torch.randperm(len(images) - held)).split(128):
                optimizer.zero_grad()
                functional.cross_entropy(net(images[batch]), labels[batch]).backward()
                optimizer.step()
            decay.step()
            if kind == "pruning" and 2 * epoch <= epochs:  # 4 bytes a value, and 2 for its index
                kept = (weights * 4 / 6 / (pixels * width)) ** (2 * epoch / epochs)
                size = first.weight.detach().abs()
                least = size.flatten().topk(round(kept * size.numel())).values[-1]
                prune.custom_from_mask(first, "weight", size >= least)
        parts = training[:held], test.tensors
        return np.array([100 * (net(x).argmax(1) == y).float().mean().item() for x, y in parts])

    rows = []
    kinds = bench.chosen(("NMDLinear", "low rank", "narrow dense", "pruning"))
    for rank, kind in itertools.product((2, 4), kinds):
        rate, found = tuned(bench, partial(run, kind, rank), 1e-2)
        rows.append((rank, kind, rate, spread(found, 1)))
    show(f"A first layer of {pixels}×128", ("rank", "layer", "rate", "accuracy in %"), rows)


def layer_speed(bench: Bench) -> None:
    tokens = 16 if bench.quick else 1024
    x = torch.randn(tokens, 768, device=bench.device, requires_grad=True)
    upstream = torch.randn(tokens, 3072, device=bench.device)
    layers = nn.Linear(768, 3072), nmd.nn.NMDLinear(768, 3072, 64), low_rank(768, 3072, 64)
    steps = (partial(lambda f: f(x).backward(upstream), own.to(bench.device)) for own in layers)
    dense, ours, thin = bench.fastest(*steps, repeats=7)
    show(
        f"768×3072 at rank 64, {tokens:,} tokens, forward and backward",
        ("dense ms", "NMDLinear / dense", "low rank / dense"),
        [(1e3 * dense, ours / dense, thin / dense)],
    )


def products(bench: Bench) -> None:
    warnings.filterwarnings("ignore", "Sparse CSR tensor support")
    rows = []
    for name, X in bench.matrices(["cora"]).items():
        options: Any = {"ceiling": 1, "max_iter": 20 if bench.quick else 300}
        fit = nmd.decompose(X.astype("f"), 16, **options)
        model = fit.model.to(bench.device).requires_grad_(False)
        csr = model.to_sparse(layout=torch.sparse_csr)
        for width in 16, 64, 256:
            V = torch.randn(X.shape[1], width, device=bench.device, requires_grad=True)
            upstream = torch.randn(X.shape[0], width, device=bench.device)

            def both_ways(A: Any, V: Tensor = V, upstream: Tensor = upstream) -> None:
                torch.autograd.grad(A @ V, V, upstream)

            def by_hand(A: Any, B: Any, V: Tensor = V, upstream: Tensor = upstream) -> Any:
                return A @ V.detach(), B @ upstream

            plain, best, ours = bench.fastest(
                partial(both_ways, csr),
                partial(by_hand, csr, csr.t().to_sparse_csr()),
                partial(both_ways, model),
                repeats=50,
            )
            rows.append((name, len(csr.values()), width, 1e3 * ours, ours / plain, ours / best))
    header = "matrix", "nonzeros", "columns", "ms", "over CSR", "over CSR with its transpose"
    show("A frozen model @ V, forward and backward", header, rows)


if __name__ == "__main__":
    experiments = precision, last_layer, planted, first_layer, layer_speed, products
    main(__doc__, {run.__name__: run for run in experiments})

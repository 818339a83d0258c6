"""Gates and thin layers fitted through a ReLU, against the calibrated SVD and the dense block."""

import copy
import re
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from common.harness import Bench, geometric_mean, main, show
from torch import Tensor, nn
from translation import Batch, loss, pretrained, prompts, sentences, spread, translated

import torch_relunmd as nmd
from torch_relunmd import native
from torch_relunmd.nn.gating.thin import fit_through_relu

KEEP, RANK = 0.2, 64


class Task(NamedTuple):
    net: Any
    calibration: list[Batch]
    held_out: list[Batch]
    prompts: list[Batch]


@cache
def _task(texts: tuple[str, str], quick: bool) -> Task:
    net, tokenizer = pretrained()
    seen, unseen = ([own for own in sentences(text) if "<unk>" not in own] for text in texts)
    count, length = (24, 3) if quick else (448, 64)
    found = Task(
        net,
        translated(net, tokenizer, spread(seen, count), length),
        translated(net, tokenizer, spread(unseen, count // 4), length),
        [prompts(tokenizer, [text]) for text in spread(unseen, 1 if quick else 6)],
    )
    if quick:
        del net.encoder.block[2:], net.decoder.block[1:]
    return found


def prose(path: Path) -> str:
    """WikiText sets punctuation apart, which would spoil the translations."""
    text = re.sub(r" @(.)@ ", r"\1", path.read_text("utf-8"))
    return re.sub(r" (?=[.,;:)'])|(?<=\() ", "", text)


def task(bench: Bench) -> Task:
    """t5-small with its own translations: of WikiText-2, or else of Python's reference."""
    seen, unseen = (bench.file(f"wikitext2-{part}.txt") for part in ("valid", "test"))
    if seen and unseen:
        return _task((prose(seen), prose(unseen)), bench.quick)
    own = sentences(" ".join(topics.values()))
    return _task((" ".join(own[::2]), " ".join(own[1::2])), bench.quick)


def inputs_of(net: Any, names: list[str], batches: list[Batch]) -> dict[str, Tensor]:
    """The real tokens that each named module reads."""
    found: dict[str, list[Tensor]] = {name: [] for name in names}

    def keep(name: str, _: nn.Module, args: tuple[Tensor]) -> None:
        real = batch["attention_mask"] > 0 if "encoder" in name else batch["labels"] >= 0
        found[name].append(args[0][real])

    with ExitStack() as hooks:
        for name in names:
            hook = partial(keep, name)
            hooks.enter_context(net.get_submodule(name).register_forward_pre_hook(hook))
        for batch in batches:
            net(**batch)
    return {name: torch.cat(found.pop(name)) for name in names}


def t5_blocks(bench: Bench) -> Iterator[tuple[str, Any, Tensor, Tensor]]:
    """Each feed-forward block, with its calibration inputs and held-out ones."""
    net, calibration, held_out, _ = task(bench)
    names = [name for name, _ in net.named_modules() if name.endswith("DenseReluDense")]
    names = names[1:2] if bench.quick else names
    seen, unseen = (inputs_of(net, names, batches) for batches in (calibration, held_out))
    for name in names:
        yield name.partition(".layer")[0], net.get_submodule(name), seen[name], unseen[name]


class CalibratedSVD:
    """The best thin fit before the ReLU, with a free bias and each unit weighed as ours is."""

    def __init__(self, block: Any, A: Tensor) -> None:
        self.importance = block.wo.weight.norm(dim=0)
        self.weight, self.mean = self.importance[:, None] * block.wi.weight, A.mean(0)
        variances, axes = torch.linalg.eigh(A.double().T.cov())
        whitened = self.weight.double() @ (axes * variances.clamp(min=0).sqrt())
        self.basis = torch.linalg.svd(whitened, full_matrices=False).U.float()
        self.spread = whitened.norm(dim=1).float()

    def __call__(self, A: Tensor, rank: int) -> Tensor:
        basis = self.basis[:, :rank]
        fitted = (A - self.mean) @ (self.weight.T @ basis) @ basis.T + self.weight @ self.mean
        outputs: Tensor = fitted / self.importance
        return outputs


def miss(block: Any, hidden: Tensor, A: Tensor) -> float:
    """The relative error of the block's output, given these values before its ReLU."""
    wanted = block(A)
    return float((block.wo(hidden.relu()) - wanted).norm() / wanted.norm())


def with_means(rows: list[list[Any]]) -> list[list[Any]]:
    columns = list(zip(*rows, strict=True))[1:]
    return [*rows, ["geometric mean", *map(geometric_mean, columns)]]


@torch.no_grad()
def gates(bench: Bench) -> None:
    rows = []
    for name, block, seen, unseen in t5_blocks(bench):
        gated = copy.deepcopy(block)
        nmd.nn.gate(gated, KEEP, RANK, [seen], effort=0.125 if bench.quick else 1, force=True)
        exact, ours, svd = block.wi(unseen), gated.wi(unseen), CalibratedSVD(block, seen)
        computed = float(torch.isclose(ours, exact, atol=1e-2).float().mean())
        # The SVD may pick as many units as we did, by the best of three scalings of its scores.
        errors = []
        for scale in 1, svd.importance, svd.importance / svd.spread:
            scores = svd(unseen, RANK) * scale
            least = scores.flatten().kthvalue(round((1 - computed) * scores.numel())).values
            errors.append(miss(block, exact * (scores > least), unseen))
        error, firing = miss(block, ours, unseen), float((exact > 0).float().mean())
        rows.append([name, firing, computed, min(errors), error, error / min(errors)])
    header = "block", "firing", "computed", "SVD", "ours", "ours / SVD"
    show(f"Gates of rank {RANK} in t5-small: the block's error", header, with_means(rows))


@torch.no_grad()
def thin_layers(bench: Bench) -> None:
    ranks, rows, times = (32,) if bench.quick else (32, 64, 128), [], []
    for name, block, seen, unseen in t5_blocks(bench):
        svd, row = CalibratedSVD(block, seen), []
        options = {"importance": svd.importance, "effort": 0.125 if bench.quick else 1}
        for rank in ranks:
            seconds, fit = bench.timed(
                partial(fit_through_relu, block.wi.weight, None, rank, seen, **options)
            )
            ours = miss(block, unseen @ fit.H.T @ fit.W.T + fit.bias, unseen)
            row += [ours, ours / miss(block, svd(unseen, rank), unseen)]
            times.append(seconds)
        rows.append([name, *row])
    header = ["block", *(own for rank in ranks for own in (f"rank {rank}", "ours / SVD"))]
    title = f"Thin layers in t5-small: the block's error; a fit takes {geometric_mean(times):.1f} s"
    show(title, header, with_means(rows))


@torch.no_grad()
def block_speed(bench: Bench) -> None:
    torch.manual_seed(0)
    d, m = (192, 768) if bench.quick else (768, 3072)
    A = torch.randn(2048, d // 6) @ torch.randn(d // 6, d) / (d // 6) ** 0.5
    A += 0.3 * torch.randn(2048, d)
    first = nn.Linear(d, m)
    first.bias.sub_(first(A[:512]).quantile(0.96, 0))
    dense = nn.Sequential(first, nn.ReLU(), nn.Linear(m, d)).to(bench.device).eval()
    gated, A = copy.deepcopy(dense), A.to(bench.device)
    effort = 0 if bench.quick else 0.25
    (row,) = nmd.nn.gate(gated, KEEP, calibration=[A[1024:]], effort=effort, force=True).blocks
    rows = []

    def measure(label: str, tokens: int, dtype: torch.dtype = torch.float32) -> None:
        nets = [copy.deepcopy(own).to(dtype) for own in (dense, gated)]
        batches = A[:1024].to(dtype).split(tokens)[: max(1, 32 // tokens)]

        def run(net: nn.Module) -> None:
            for batch in batches:
                net(batch)

        before, after = bench.fastest(*(partial(run, net) for net in nets))
        wanted, got = (net(A[:32].to(dtype)).detach().float() for net in nets)
        each, error = 1e6 / len(batches), float((got - wanted).norm() / wanted.norm())
        rows.append([label, tokens, before * each, after * each, before / after, error])

    for tokens in (1, 256) if bench.quick else (1, 4, 16, 64, 256, 1024):
        measure("float32", tokens)
    if not bench.quick:
        measure("bfloat16", 1, torch.bfloat16)
        measure("float16", 1, torch.float16)
    with torch.enable_grad():
        measure("float32, gradients on", 1)
    with patch.object(native, "library", lambda: None):
        measure("float32, plain torch", 1)
    title = f"A {d}×{m} block of which {row.firing:.0%} fires, with a gate of rank {row.rank}"
    show(title, ("numbers", "tokens", "dense µs", "gated µs", "speed-up", "error"), rows)


@torch.no_grad()
def whole_model(bench: Bench) -> None:
    dense, calibration, held_out, asked = task(bench)
    net = copy.deepcopy(dense)
    quick: Any = {"layers": "encoder.block.1", "effort": 0, "force": True} if bench.quick else {}
    seconds, report = bench.timed(partial(nmd.nn.gate, net, calibration=calibration, **quick))
    print(f"\nGating t5-small took {seconds:.0f} s and {bench.peak_gigabytes():.2f} GB at the most")
    print(f"\n{report}")
    length = 3 if bench.quick else 32

    def generate(model: Any, prompt: Batch) -> None:
        model.generate(**prompt, min_new_tokens=length, max_new_tokens=length)

    times = [
        bench.fastest(partial(generate, dense, own), partial(generate, net, own), repeats=3)
        for own in asked
    ]
    speeds = [length * len(asked) / sum(own) for own in zip(*times, strict=True)]
    losses = loss(dense, held_out), loss(net, held_out)
    rows = [
        ["loss on the dense translations", *losses, f"{losses[1] / losses[0]:.4f}"],
        ["tokens a second, one sentence at a time", *speeds, speeds[1] / speeds[0]],
    ]
    show("t5-small with all blocks gated", ("measure", "dense", "gated", "ratio"), rows)


if __name__ == "__main__":
    # The whole model goes first, so that the peak of memory is its own.
    main(__doc__, {own.__name__: own for own in (whole_model, gates, thin_layers, block_speed)})

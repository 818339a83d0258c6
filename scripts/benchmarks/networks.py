"""Packing and network compression, against rounding, GPTQ and top-k storage of the same bytes."""

import copy
import warnings
from functools import cache, partial
from typing import Any

import torch
from common import rivals
from common.harness import RANKS, Bench, geometric_mean, main, show
from common.rivals import by_svd
from language_model import perplexity, pretrained, text_batches
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_relunmd as nmd
import torch_relunmd.transformers
from torch_relunmd.metrics.functional import relative_error

_NONLINEAR = "relu", "signed", "softmax"
_WHOLE = "HuggingFaceTB/SmolLM2-135M"


def miss(fitted: Tensor, A: Tensor) -> float:
    return float(relative_error(fitted.detach().cpu(), A))


def pruned(weight: Tensor, density: float) -> Tensor:
    return weight * (weight.abs() > weight.abs().quantile(1 - density))


def runs(bench: Bench, part: str, length: int, count: int, *model: str) -> list[Tensor]:
    """The first runs of WikiText-2's ``part``; without the data, of Python's language reference."""
    tokenizer = pretrained(*model)[1]
    if path := bench.file(f"wikitext2-{part}.txt"):
        text = path.read_text(encoding="utf-8")[: 12 * length * count]
        tokens = tokenizer(text, return_tensors="pt", verbose=False).input_ids
        return list(tokens.split(length, dim=1)[:count])
    batches = text_batches(tokenizer, length)
    return batches[:count] if part == "valid" else batches[-count:]


def samples(bench: Bench) -> dict[str, Tensor]:
    return _samples(runs(bench, "test", 256 if bench.quick else 1024, 1)[0])


@cache
def _samples(tokens: Tensor) -> dict[str, Tensor]:
    """From distilgpt2: one layer's activations, and three weights."""
    net = pretrained()[0]
    blocks = net.transformer.h
    found: dict[str, Tensor] = {}
    blocks[2].mlp.c_fc.register_forward_hook(
        lambda *call: found.update(activations=call[2][0].relu())
    )
    with torch.no_grad():
        net.transformer(tokens)
    return found | {
        "wide": blocks[2].mlp.c_fc.weight.detach().T,
        "square": blocks[3].attn.c_proj.weight.detach().T,
        "fused": blocks[1].attn.c_attn.weight.detach().T,
    }


def draw(bench: Bench, name: str, labels: tuple[str, str], x: Any, lines: dict[str, Any]) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label, y in lines.items():
        axes.plot(x, y, "o-", label=label)
    axes.set(xlabel=labels[0], ylabel=labels[1], xscale="log", yscale="log")
    axes.set_xticks(x, [f"{tick:g}" for tick in x])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend()
    bench.picture(figure, name)


def pruned_weights(bench: Bench) -> None:
    found, rows = samples(bench), []
    weights = (
        [found["square"][:128]] if bench.quick else [found[k] for k in ("wide", "square", "fused")]
    )
    for density in 0.02, 0.1, 0.5:
        for share in 2, 4:
            errors, nonlinear = [], 0
            for A in (pruned(weight, density) for weight in weights):
                count = int(A.count_nonzero())
                nbytes = (2 * count + rivals.index_bytes(count, A.numel())) // share
                packed: Any = nmd.pack(A.to(bench.device), nbytes, effort=0.1 if bench.quick else 1)
                tried = (
                    packed(),
                    *(rivals.by_best_top_k(A, nbytes, fitted) for fitted in (False, True)),
                )
                errors.append([miss(M, A) for M in tried])
                nonlinear += packed.form in _NONLINEAR
            ours, *others = map(geometric_mean, zip(*errors, strict=True))
            worst = max(row[0] / row[2] for row in errors)
            rows.append((f"{density:.0%}", f"1/{share}", ours, *others, worst, nonlinear))
    header = "kept", "bytes", "pack", "top-k by ranges", "or by k-means", "worst ratio", "nonlinear"
    show(f"{len(weights)} pruned weights, in a share of their 16-bit sparse form", header, rows)


def packing(bench: Bench) -> None:
    activations = samples(bench)["activations"]
    cases = {"activations": (activations, activations.numel() // 12)}
    for name, X in bench.matrices(RANKS).items():
        cases[name] = torch.tensor(X.toarray(), dtype=torch.float32), X.nnz
    rows = []
    for name, (A, nbytes) in cases.items():
        packed: Any = nmd.pack(A.to(bench.device), nbytes, effort=0.1 if bench.quick else 1)
        others = nmd.pack(A, nbytes, effort=0)(), rivals.by_best_top_k(A, nbytes, True)
        errors = (miss(M, A) for M in (packed(), *others, by_svd(A, nbytes)))
        rows.append((name, packed.nbytes, packed.describe(), *errors))
    show("pack", ("matrix", "bytes", "form", "error", "effort=0", "best top-k", "SVD"), rows)


def signed_forms(bench: Bench) -> None:
    rows, steps = [], 5 if bench.quick else 200
    for density in 0.02, 0.1, 0.3:
        A = pruned(samples(bench)["square"], density)
        for rank in 8, 32:
            above, below = (
                nmd.decompose(side.relu(), rank // 2, max_iter=steps).model() for side in (A, -A)
            )
            soft = nmd.decompose(A, rank, signed=True, max_iter=steps).error
            rows.append(
                (
                    f"{density:.0%}",
                    rank,
                    soft,
                    miss(above - below, A),
                    miss(by_svd(A, 2 * rank * sum(A.shape)), A),
                )
            )
    show(
        "Signed forms on a pruned weight",
        ("density", "rank", "soft threshold", "two ReLUs", "SVD"),
        rows,
    )


def input_grams(net: Any, names: list[str], batches: list[Tensor]) -> dict[str, Tensor]:
    grams: dict[str, Any] = dict.fromkeys(names, 0)

    def add(name: str, _: object, args: tuple[Tensor]) -> None:
        grams[name] += args[0][0].T @ args[0][0]

    net = copy.deepcopy(net)
    for name in names:
        net.get_submodule(name).register_forward_pre_hook(partial(add, name))
    with torch.no_grad():
        for batch in batches:
            net.transformer(batch)
    return grams


def generate(net: Any, prompt: Tensor, tokens: int) -> None:
    with torch.inference_mode():
        net.generate(prompt, min_new_tokens=tokens, max_new_tokens=tokens, pad_token_id=0)


def layers(bench: Bench) -> None:
    net, chosen = (
        pretrained()[0].requires_grad_(False),
        "h.5.attn" if bench.quick else "transformer.h",
    )
    sizes = (128, 2, 1) if bench.quick else (512, 16, 12)
    calibration, held_out = runs(bench, "valid", *sizes[:2]), runs(bench, "test", *sizes[::2])
    names = [n for n, m in net.named_modules() if chosen in n and type(m).__name__ == "Conv1D"]
    grams, widths = input_grams(net, names, calibration), (3,) if bench.quick else (2, 3, 4, 8)
    methods: dict[str, Any] = {
        "rounding to nearest": lambda A, _, bits: rivals.by_rounding(A, bits),
        "GPTQ": rivals.by_gptq,
        "GPTQ, reordered and clipped": partial(rivals.by_gptq, reorder=True),
    }
    lines: dict[str, list[float]] = {name: [] for name in (*methods, "compress")}
    weights = sum(net.get_submodule(name).weight.numel() for name in names)
    biases, costs = sum(net.get_submodule(name).bias.nbytes for name in names), []
    for bits in widths:
        for method, rounded in methods.items():
            other = copy.deepcopy(net)
            for name in names:
                weight = other.get_submodule(name).weight
                weight.copy_(rounded(weight.T, grams[name], bits).T)
            lines[method].append(perplexity(other, held_out))
        ours = copy.deepcopy(net)
        spare = ((bits + 0.25) * weights + 8 * biases) / (weights + biases / 4)  # for the biases
        seconds, report = bench.timed(
            partial(nmd.nn.compress, ours, bits=spare, layers=chosen, calibration=calibration)
        )
        lines["compress"].append(perplexity(ours, held_out))
        steps = (
            partial(generate, model, held_out[0][:, :1], 2 if bench.quick else 32)
            for model in (net, ours)
        )
        dense, packed = bench.fastest(*steps, repeats=3)
        modules = [ours.get_submodule(name) for name in names]
        held = sum(t.nbytes for layer in modules for t in (*layer.parameters(), *layer.buffers()))
        nonlinear = sum(row.form.startswith(_NONLINEAR) for row in report.layers)
        spent = 8 * (report.bytes_after - biases) / weights
        costs.append((spent, seconds, held / report.bytes_after, packed / dense, nonlinear))
    dense_perplexity, spent = perplexity(net, held_out), [bits + 0.25 for bits in widths]
    header = "method", *(f"{bits} bits" for bits in spent)
    rows = [(name, *(f"{value:.2f}" for value in found)) for name, found in lines.items()]
    show(f"Perplexity; the dense model has {dense_perplexity:.2f}", header, rows)
    titles = (
        "bits a weight",
        "seconds",
        "held / reported",
        "time a token / dense",
        "nonlinear layers",
    )
    show("What compress took and gave", titles, costs)
    draw(bench, "weights.png", ("bits a weight", "perplexity"), spent, lines)


def whole_model(bench: Bench) -> None:
    """Run it first, for the peak memory. It leaves the folder for ``whole_speed``."""
    length, counts = (64, (2, 1)) if bench.quick else (512, (16, 24))
    calibration = runs(bench, "valid", length, counts[0], _WHOLE)
    held_out, net = runs(bench, "test", length, counts[1], _WHOLE), pretrained(_WHOLE)[0].float()
    seconds, _ = bench.timed(partial(nmd.nn.compress, net, bits=4.5, calibration=calibration))
    show("What compress took", ("seconds", "peak GB"), [(seconds, bench.peak_gigabytes())])
    net.save_pretrained(folder := bench.output / "whole")
    size = sum(file.stat().st_size for file in folder.iterdir())
    rows = [("compress", size / 1e6, perplexity(type(net).from_pretrained(folder), held_out))]
    for bits in None, 4, 5:
        net, size = pretrained(_WHOLE)[0].float().requires_grad_(False), 0
        for name, weight in net.named_parameters():
            if is_rounded := bits and weight.ndim == 2:
                by_rows = weight.T if ".c_" in name else weight  # GPT-2's are transposed
                by_rows.copy_(rivals.by_rounding(by_rows, bits, 64))
            size += weight.numel() * (bits + 0.5 if bits and is_rounded else 32) // 8
        method = f"rounding at {bits + 0.5} bits" if bits else "dense"
        rows.append((method, size / 1e6, perplexity(net, held_out)))
    shown = [(method, f"{size:.1f}", f"{found:.2f}") for method, size, found in rows]
    show("The whole model", ("method", "MB", "perplexity"), shown)


def whole_speed(bench: Bench) -> None:
    dense, folder = pretrained(_WHOLE)[0].float(), bench.output / "whole"
    if not folder.exists():
        whole_model(bench)
    with warnings.catch_warnings(action="ignore"):  # torch has deprecated it
        quantization: Any = torch.ao.quantization
        int8 = quantization.quantize_dynamic(dense, {nn.Linear})
    nets, rows = (dense, type(dense).from_pretrained(folder), int8), []
    prompt, tokens = runs(bench, "test", 512, 1, _WHOLE)[0], 2 if bench.quick else 32
    jobs = {
        f"generating {tokens} tokens": lambda net: generate(net, prompt[:, :1], tokens),
        "a prompt of 32 tokens": lambda net: net(prompt[:, :32]),
        "a prompt of 512 tokens": lambda net: net(prompt),
    }
    for name, job in jobs.items():
        with torch.inference_mode():
            plain, *others = bench.fastest(*(partial(job, net) for net in nets), repeats=5)
        rows.append((name, 1e3 * plain, *(plain / seconds for seconds in others)))
    show("Speed, over dense float32's", ("work", "dense ms", "compress", "dynamic int8"), rows)


if __name__ == "__main__":
    experiments = whole_model, whole_speed, pruned_weights, packing, signed_forms, layers
    main(__doc__, {run.__name__: run for run in experiments})

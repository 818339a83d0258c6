"""Recorded attention, against top-k storage of the same bytes."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from common import rivals
from common.harness import Bench, geometric_mean, main, show
from language_model import pretrained, text_batches
from networks import draw, miss
from torch import Tensor

import torch_relunmd as nmd

MODELS = {"distilgpt2": "distilbert/distilgpt2", "SmolLM2": "HuggingFaceTB/SmolLM2-135M"}


def subject(bench: Bench, name: str) -> tuple[Any, Any, Tensor, tuple[Tensor, ...]]:
    """A model without its head, its tokenizer, a run of tokens, and the true maps."""
    (net, tokenizer), length = pretrained(MODELS[name]), 128 if bench.quick else 1024
    if path := bench.file("wikitext2-test.txt"):
        text = path.read_text(encoding="utf-8")[: 12 * length]
        tokens = tokenizer(text, return_tensors="pt", verbose=False).input_ids[:, :length]
    else:
        tokens = text_batches(tokenizer, length)[-1]
    net, tokens = (
        net.base_model.float().requires_grad_(False).to(bench.device),
        tokens.to(bench.device),
    )
    usual = net.config._attn_implementation
    net.set_attn_implementation("eager")
    maps = tuple(layer.cpu() for layer in net(tokens, output_attentions=True).attentions)
    net.set_attn_implementation(usual)
    return net, tokenizer, tokens, maps


def recorded(net: Any, tokens: Tensor, **options: Any) -> nmd.io.Recording:
    with nmd.nn.AttentionRecorder(net, **options) as recorder:
        net(tokens)
    return recorder


def errors(recording: nmd.io.Recording, maps: tuple[Tensor, ...]) -> list[float]:
    layers = ((recording.get(0, at), layer[0]) for at, layer in enumerate(maps))
    return [miss(*pair) for heads in layers for pair in zip(*heads, strict=True)]


def top_k_errors(maps: tuple[Tensor, ...], nbytes: int) -> list[float]:
    return [miss(rivals.by_8_bit_top_k(A, nbytes), A) for layer in maps for A in layer[0]]


def heads(bench: Bench) -> None:
    nbytes, rows = 2048 if bench.quick else 32768, []
    for name in bench.chosen(MODELS)[: 1 if bench.quick else None]:
        net, tokenizer, tokens, maps = subject(bench, name)
        top_k, unwatched = top_k_errors(maps, nbytes), bench.timed(partial(net, tokens))[0]
        for effort in (None, 1) if len(top_k) < 100 else (None,):
            options = {
                "nbytes": nbytes,
                "effort": effort,
                "tokenizer": tokenizer if not bench.quick else None,
            }
            seconds, recording = bench.timed(partial(recorded, net, tokens, **options))
            ratios = [a / b for a, b in zip(errors(recording, maps), top_k, strict=True)]
            with tempfile.TemporaryDirectory() as folder:
                nmd.save(recording, path := Path(folder) / "run")
                size = path.stat().st_size / (nbytes * len(ratios))
            figures = geometric_mean(top_k), geometric_mean(ratios), max(ratios)
            rows.append(
                (
                    name,
                    effort or "default",
                    (seconds - unwatched) / len(ratios),
                    *figures,
                    f"{size:.3f}",
                )
            )
    header = "model", "effort", "seconds", "top-k's error", "ours over that", "worst head", "file"
    show(f"Each head in {nbytes:,} bytes; the file is over the budget", header, rows)


def sizes(bench: Bench) -> None:
    net, _, tokens, maps = subject(bench, "distilgpt2")
    kibibytes, maps = (1, 2) if bench.quick else (8, 16, 32, 64, 128), maps[3:4]
    lines = {
        "top-k, 8-bit values": [geometric_mean(top_k_errors(maps, 1024 * k)) for k in kibibytes]
    }
    for label, effort in ("the recorder's default", None), ("effort=1", 1):
        runs = (
            recorded(net, tokens, layers="h.3.attn", nbytes=1024 * k, effort=effort)
            for k in kibibytes
        )
        lines[label] = [geometric_mean(errors(run, maps)) for run in runs]
    header = "method", *(f"{size} KiB" for size in kibibytes)
    show("Error on one layer's heads", header, [(name, *line) for name, line in lines.items()])
    draw(bench, "attention.png", ("KiB for each head", "relative error"), kibibytes, lines)


if __name__ == "__main__":
    main(__doc__, {"heads": heads, "sizes": sizes})

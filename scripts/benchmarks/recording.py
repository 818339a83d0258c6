"""Recorded attention, against top-k storage of the same bytes."""

import statistics
from functools import partial
from typing import Any

import torch
from common import rivals
from common.harness import Bench, geometric_mean, main, show
from language_model import pretrained
from networks import draw, miss, runs
from torch import Tensor

import torch_relunmd as nmd

_HEAD_BYTES = 32768


@torch.no_grad()
def all_maps(bench: Bench) -> Tensor:
    net, tokens = pretrained()[0], runs(bench, "test", 256 if bench.quick else 1024, 1)[0]
    net.set_attn_implementation("eager")
    return torch.cat(net.transformer(tokens, output_attentions=True).attentions).flatten(0, 1)


def attention(bench: Bench) -> None:
    maps, nbytes = all_maps(bench), _HEAD_BYTES // (8 if bench.quick else 1)
    ours, linear, times, top_k, forms = [], [], [], [], []
    for A in maps[:: 36 if bench.quick else 1]:
        seconds, packed = bench.timed(partial(nmd.pack, A.to(bench.device), nbytes))
        top_k.append(miss(rivals.by_8_bit_top_k(A, nbytes), A))
        ours.append(miss(packed(), A) / top_k[-1])
        linear.append(miss(nmd.pack(A, nbytes, effort=0)(), A) / top_k[-1])
        times.append(seconds)
        forms.append(packed.form)
    rows = [("pack", geometric_mean(ours), max(ours))]
    rows.append(("without nonlinear factors", geometric_mean(linear), max(linear)))
    show(
        f"Error over that of 8-bit top-k ({geometric_mean(top_k):.3g}), on {len(ours)} heads",
        ("method", "geometric mean", "worst head"),
        rows,
    )
    print(f"\n{statistics.mean(times):.2f} s a head, at most {max(times):.2f} s.", end=" ")
    print(f"{forms.count('softmax')} chose the softmax.")


def attention_sizes(bench: Bench) -> None:
    maps, sizes = all_maps(bench)[:: 72 if bench.quick else 13], (8, 16, 32, 64, 128)
    methods: dict[str, Any] = {
        "top-k, 8-bit values": rivals.by_8_bit_top_k,
        "pack, without nonlinear factors": lambda A, nbytes: nmd.pack(A, nbytes, effort=0)(),
        "pack": lambda A, nbytes: nmd.pack(A, nbytes)(),
    }
    lines = {
        name: [geometric_mean(miss(method(A, 1024 * size), A) for A in maps) for size in sizes]
        for name, method in methods.items()
    }
    header = "method", *(f"{size} KiB" for size in sizes)
    show(f"Error on {len(maps)} heads", header, [(name, *errors) for name, errors in lines.items()])
    draw(bench, "attention.png", ("KiB for each head", "relative error"), sizes, lines)


if __name__ == "__main__":
    main(__doc__, {"attention": attention, "attention_sizes": attention_sizes})

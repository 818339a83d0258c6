"""Packing and network compression, against SVD and top-k storage of the same bytes."""

import copy
import statistics
from functools import cache, partial
from typing import Any

import torch
from harness import RANKS, Bench, geometric_mean, main, show
from language_model import perplexity, pretrained, text_batches
from torch import Tensor, nn

import torch_relunmd as nmd
from torch_relunmd.metrics.functional import relative_error
from torch_relunmd.models.packed import state_bytes
from torch_relunmd.nn.calibration import call_on_batch, gather_inputs
from torch_relunmd.packing.calibrated import Calibrated
from torch_relunmd.packing.source import Source


def by_svd(A: Tensor, nbytes: int) -> Tensor:
    """Truncated SVD, at 2 bytes a number."""
    U, values, Vh = torch.linalg.svd(A, full_matrices=False)
    rank = nbytes // (2 * sum(A.shape))
    fitted: Tensor = U[:, :rank] * values[:rank] @ Vh[:rank]
    return fitted


def by_top_k(A: Tensor, nbytes: int, sizes: Tensor | float = 1.0) -> Tensor:
    """The largest entries, weighted by ``sizes``, in CSR with 2-byte values and indices."""
    count = min((nbytes - 2 * min(A.shape)) // 4, A.numel())
    kept = (A * sizes).abs().flatten().topk(count, sorted=False).indices
    return A.new_zeros(A.numel()).index_copy_(0, kept, A.flatten()[kept]).view_as(A).half().float()


def miss(fitted: Tensor, A: Tensor) -> float:
    return float(relative_error(fitted.detach(), A))


def pruned(weight: Tensor, density: float) -> Tensor:
    return weight * (weight.abs() > weight.abs().quantile(1 - density))


@cache
def samples() -> dict[str, Tensor]:
    """From distilgpt2: all attention maps at 1,024 tokens, one layer's activations, two weights."""
    net, tokenizer = pretrained()
    net.set_attn_implementation("eager")
    mlp = net.transformer.h[2].mlp
    found: dict[str, Tensor] = {}
    mlp.c_fc.register_forward_hook(lambda *call: found.update(activations=call[2][0].relu()))
    with torch.no_grad():
        maps = net.transformer(text_batches(tokenizer, 1024)[0], output_attentions=True).attentions
    square = net.transformer.h[3].attn.c_proj.weight.detach()
    return found | {
        "maps": torch.cat(maps).flatten(0, 1),
        "wide": mlp.c_fc.weight.detach(),
        "square": square,
    }


def attention(bench: Bench) -> None:
    ratios: dict[str, list[float]] = {
        "pack": [],
        "pack without NMD": [],
        "its sparse form alone": [],
    }
    times, worst, nbytes = [], 0.0, 32768
    for A in samples()["maps"][:: 36 if bench.quick else 1]:
        seconds, packed = bench.timed(partial(nmd.pack, A.to(bench.device), nbytes))
        ours, top_k = miss(packed().cpu(), A), miss(by_top_k(A, nbytes), A)
        worst = max(worst, ours / min(top_k, miss(by_svd(A, nbytes), A)))
        if top_k > 0.01:
            source = Source(nmd.Target(A))
            sparse = source.target.relative_error(
                source.sparse_loss(source.most_entries("sparse", 0, nbytes))
            )
            for own, error in zip(
                ratios.values(),
                (ours, miss(nmd.pack(A, nbytes, effort=0)(), A), sparse),
                strict=True,
            ):
                own.append(error / top_k)
            times.append(seconds)
    rows = [(name, geometric_mean(own), max(own)) for name, own in ratios.items()]
    show(
        f"Error over top-k's, at 32 KiB, on the {len(times)} heads that it leaves above 0.01",
        ("method", "geometric mean", "worst"),
        rows,
    )
    print(f"\n{statistics.mean(times):.2f} s a head; at worst {worst:.3f} of the better rival.")


def packing(bench: Bench) -> None:
    found = samples()
    cases = {"activations": (found["activations"], 1 << 18)}
    for density in 0.02, 0.1:
        A = pruned(found["wide"], density)
        cases[f"weight pruned to {density:.0%}"] = A, 2 * int(A.count_nonzero())
    for name, X in bench.matrices(RANKS).items():
        cases[name] = torch.tensor(X.toarray(), dtype=torch.float32), X.nnz
    rows = []
    for name, (A, nbytes) in cases.items():
        packed: Any = nmd.pack(A.to(bench.device), nbytes, effort=0.1 if bench.quick else 1)
        rivals = (miss(rival(A, nbytes), A) for rival in (by_svd, by_top_k))
        rows.append((name, packed.nbytes, packed.describe(), miss(packed().cpu(), A), *rivals))
    show("pack", ("matrix", "bytes", "form", "error", "SVD", "top-k"), rows)


def signed_forms(bench: Bench) -> None:
    rows, steps = [], 5 if bench.quick else 200
    for density in 0.02, 0.1, 0.3:
        A = pruned(samples()["square"], density)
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


def layers(bench: Bench) -> None:
    net, tokenizer = pretrained()
    batches = text_batches(tokenizer, 512)
    calibration, held_out = (
        (batches[:2], batches[-1:]) if bench.quick else (batches[:16], batches[-6:])
    )
    chosen = "h.5.attn" if bench.quick else "transformer.h"
    names = {n: m for n, m in net.named_modules() if chosen in n and type(m).__name__ == "Conv1D"}
    seen, unseen = (
        gather_inputs(net, names, own, call_on_batch) for own in (calibration, held_out)
    )
    rows = []
    for budget in 0.1, 0.25:
        ours = copy.deepcopy(net)
        seconds, report = bench.timed(
            partial(nmd.nn.compress, ours, budget, layers=chosen, calibration=calibration)
        )
        weights: dict[str, dict[str, Tensor]] = {}
        errors: dict[str, list[float]] = {}
        for row in report.layers:
            A, new = names[row.name].weight.detach().T, ours.get_submodule(row.name)
            inputs, nbytes, gram = seen[row.name], state_bytes(new.matrix), unseen[row.name].gram
            assert inputs.gram is not None
            assert gram is not None
            Q = Calibrated(
                Source(nmd.Target(A, signed=True)), inputs.gram, inputs.samples
            )._leading(nbytes // (2 * sum(A.shape)))
            fitted = {
                "ours": new.weight.detach().T,
                "SVD": by_svd(A, nbytes),
                "magnitude pruning": by_top_k(A, nbytes),
                "SVD, calibrated": Q @ (Q.T @ A),
                "pruning, calibrated": by_top_k(A, nbytes, inputs.gram.diagonal().sqrt()),
            }
            energy = (A @ gram * A).sum()
            for method, B in fitted.items():
                weights.setdefault(method, {})[f"{row.name}.weight"] = B.T
                errors.setdefault(method, []).append(
                    float((((A - B) @ gram * (A - B)).sum() / energy).sqrt())
                )
        for method, own in errors.items():
            other = copy.deepcopy(net)
            other.load_state_dict(weights[method], strict=False)
            wins = sum(a < b for a, b in zip(errors["ours"], own, strict=True))
            rows.append(
                (
                    f"{budget:g}",
                    method,
                    statistics.mean(own),
                    "" if method == "ours" else f"{wins} of {len(own)}",
                    perplexity(other, held_out),
                )
            )
        with_factors = sum(row.form.startswith(("relu", "signed")) for row in report.layers)
        print(f"\nBudget {budget}: {seconds:.0f} s; {with_factors} layers chose an NMD form.")
    header = "budget", "method", "mean output error", "ours is lower in", "perplexity"
    show(
        f"distilgpt2 on held-out text; dense perplexity {perplexity(net, held_out):.1f}",
        header,
        rows,
    )


def layer_speed(bench: Bench) -> None:
    x = torch.randn(1024, 768, device=bench.device, requires_grad=True)
    kinds = nn.Linear(768, 3072), nmd.nn.NMDLinear(768, 3072, 64)
    upstream = torch.randn(1024, 3072, device=bench.device)

    def step(layer: nn.Module) -> None:
        layer(x).backward(upstream)

    dense, ours = bench.fastest(*(partial(step, layer.to(bench.device)) for layer in kinds))
    show(
        "768×3072 at rank 64, 1,024 tokens, forward and backward",
        ("dense ms", "NMDLinear / dense"),
        [(1e3 * dense, ours / dense)],
    )


if __name__ == "__main__":
    main(
        __doc__,
        {own.__name__: own for own in (layer_speed, attention, packing, signed_forms, layers)},
    )

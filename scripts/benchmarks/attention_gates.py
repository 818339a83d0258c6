"""Gates for attention, against dense attention and other ways to pick keys."""

import argparse
import copy
import random
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import torch
import transformers
from common.harness import Bench, main, show
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

import torch_relunmd as nmd
from torch_relunmd.nn.attention_gates.calibration import StandIn, dense, standing_in
from torch_relunmd.nn.attention_gates.hugging_face import GrowingLayer

MODELS = {"SmolLM2": "HuggingFaceTB/SmolLM2-135M", "distilgpt2": "distilbert/distilgpt2"}
LENGTHS = {"SmolLM2": 2048, "distilgpt2": 1024}
FILLER = (
    "The grass is green. The sky is blue. The sun is yellow. Here we go. There and back again. "
)
NAMES = "Alice", "Robert", "Maria", "Thomas", "Helen"


class Task(NamedTuple):
    """A model in float32. The quick mode has a tiny random one, and a sixteenth of each length."""

    net: Any
    encode: Callable[[str], Tensor]
    calibration: Tensor
    texts: dict[str, Tensor]
    length: int


@cache
def _task(name: str, texts: tuple[str, str], device: str, quick: bool) -> Task:
    net: Any
    if quick:
        torch.manual_seed(0)
        sizes = {"num_hidden_layers": 2, "num_attention_heads": 2, "num_key_value_heads": 1}
        sizes |= {"vocab_size": 256, "hidden_size": 64, "intermediate_size": 32}
        config = transformers.AutoConfig.for_model("llama", initializer_range=0.2, **sizes)
        net = transformers.AutoModelForCausalLM.from_config(config)  # type: ignore[no-untyped-call]
    else:
        net = transformers.AutoModelForCausalLM.from_pretrained(MODELS[name], dtype=torch.float32)
        tokenizer = transformers.AutoTokenizer.from_pretrained(MODELS[name])

    def encode(text: str) -> Tensor:
        ids = list(text.encode()) if quick else tokenizer(text, verbose=False).input_ids
        return torch.tensor(ids, device=device)

    length, (seen, unseen) = LENGTHS[name] // (16 if quick else 1), map(encode, texts)
    held_out = {f"prose {part + 1}": piece for part, piece in enumerate(unseen.chunk(3))}
    held_out["Python code"] = encode(Path(argparse.__file__).read_text("utf-8")[20_000:])
    held_out["manual"] = encode(topics["specialnames"])
    rows = [piece[:length] for piece in seen.chunk(3 if quick else 10 * 2048 // length)]
    return Task(net.to(device).eval(), encode, torch.stack(rows), held_out, length)


def task(bench: Bench, name: str = "SmolLM2") -> Task:
    """The prose is WikiText-2, or else Python's reference."""
    seen, unseen = (bench.file(f"wikitext2-{part}.txt") for part in ("valid", "test"))
    parts = [text for topic, text in topics.items() if topic != "specialnames"]
    texts = " ".join(parts[::2]), " ".join(parts[1::2])
    if seen and unseen:
        texts = seen.read_text("utf-8"), unseen.read_text("utf-8")
    return _task(name, texts, bench.device, bench.quick)


def layers(net: Any) -> list[Any]:
    return [module for module in net.modules() if hasattr(module, "is_causal")]


def fitted(bench: Bench, job: Task, keys: int, **options: Any) -> list[Any]:
    """The gates, taken out of the network again."""
    options = {"calibration": job.calibration, "effort": 0.05 if bench.quick else 1} | options
    nmd.nn.gate_attention(job.net, keys, **options)
    gates = [layer.key_gate for layer in layers(job.net)]
    nmd.nn.decompress(job.net)
    return gates


class Rival(NamedTuple):
    """A head reads the first 4 keys, the latest quarter of ``keys``, and the best by score."""

    score: Callable[[Tensor, Tensor], Tensor]
    keys: int

    def forward(
        self, query: Tensor, keys: Tensor, values: Tensor, allowed: Tensor, scale: float
    ) -> Tensor:
        grouped = query[0].reshape(keys.shape[1], -1, query.shape[3])
        scores = self.score(grouped, keys[0]).view(*query.shape[:3], -1)
        order = allowed.cumsum(-1)
        fixed = (order <= 4) | (order > order[..., -1:] - self.keys // 4)
        scores = scores.masked_fill(fixed, torch.inf).masked_fill_(~allowed, -torch.inf)
        best = scores.topk(self.keys, sorted=False).indices
        read = torch.zeros_like(scores, dtype=torch.bool).scatter_(-1, best, True)
        return dense(query, keys, values, read & allowed, scale)


def through(matrix: Tensor, query: Tensor, keys: Tensor) -> Tensor:
    return query @ matrix @ keys.mT


def in_two_bits(query: Tensor, keys: Tensor) -> Tensor:
    """Each channel has its own range in each group of 32 tokens."""
    rounded = []
    for group in keys.split(32, 1):
        low, high = group.aminmax(dim=1, keepdim=True)
        step = (high - low).clamp(min=1e-9) / 3
        rounded.append(((group - low) / step).round() * step + low)
    return query @ torch.cat(rounded, 1).mT


def by_position(query: Tensor, keys: Tensor) -> Tensor:
    return torch.arange(keys.shape[1]).to(query).expand(*query.shape[:2], -1).contiguous()


class Moments:
    """Takes a gate's place, and sums the queries' second moment and the keys' covariance."""

    def __init__(self) -> None:
        self.queries = self.keys = torch.tensor(0.0)

    def forward(self, query: Tensor, keys: Tensor, *_: Any) -> None:
        rows = query[0].reshape(keys.shape[1], -1, query.shape[3]).double()
        centred = (keys[0, :, 4:] - keys[0, :, 4:].mean(1, keepdim=True)).double()
        self.queries, self.keys = self.queries + rows.mT @ rows, self.keys + centred.mT @ centred

    def pca(self, rank: int) -> Tensor:
        basis: Tensor = torch.linalg.eigh(self.keys)[1][..., -rank:]
        return (basis @ basis.mT).float()

    def svd(self, rank: int) -> Tensor:
        Lq, Lk = map(torch.linalg.cholesky, (self.queries, self.keys))
        U, values, Vh = torch.linalg.svd(Lq.mT @ Lk)
        thin: Tensor = U[..., :rank] * values[:, None, :rank] @ Vh[:, :rank]
        return torch.matmul(Lq.mT.inverse() @ thin, Lk.inverse()).float()


def rivals(job: Task, keys: int, calibration: Tensor, ranks: Sequence[int]) -> dict[str, list[Any]]:
    moments = [Moments() for _ in layers(job.net)]
    for row in calibration[: 8 * job.length // calibration.shape[1]]:
        predictions(job.net.base_model, row, None, moments)
    found = {}
    for rank in ranks:
        for name, method in ("calibrated SVD", Moments.svd), ("PCA", Moments.pca):
            found[f"{name}, rank {rank}"] = [
                Rival(partial(through, method(x, rank)), keys) for x in moments
            ]
    scores: dict[str, Any] = {"a window": by_position, "keys in 2 bits": in_two_bits}
    scores["the true scores"] = lambda query, keys: query @ keys.mT
    return found | {name: [Rival(score, keys)] * len(moments) for name, score in scores.items()}


@torch.no_grad()
def prompted(net: Any, tokens: Tensor) -> Any:
    return net.base_model(tokens[None], use_cache=True).past_key_values


@torch.no_grad()
def predictions(net: Any, tokens: Tensor, past: Any, gates: Sequence[Any]) -> Tensor:
    """All tokens pass the gates in one call, which gives what feeding them one by one does."""
    stand_ins = {layer: StandIn("") for layer in layers(net)} if gates else {}
    for stand_in, gate in zip(stand_ins.values(), gates, strict=True):
        stand_in.gate = gate
    with standing_in(stand_ins):
        output: Tensor = net(tokens[None], past_key_values=copy.deepcopy(past))[0]
    return output[0].log_softmax(-1)


def compare(
    title: str, job: Task, methods: dict[str, list[Any]], length: int, names: list[str]
) -> None:
    last = job.length // 8
    kl: dict[str, list[float]] = {method: [] for method in methods}
    loss = dict.fromkeys(methods, 0.0)
    for name in names:
        prompt, rest, after = (
            job.texts[name][at]
            for at in (
                slice(length - last),
                slice(length - last, length),
                slice(length - last + 1, length + 1),
            )
        )
        past = prompted(job.net, prompt)
        p = predictions(job.net, rest, past, ())
        for method, gates in methods.items():
            q = predictions(job.net, rest, past, gates)
            kl[method].append(float((p.exp() * (p - q)).sum(1).mean()))
            loss[method] += float((p - q).gather(1, after[:, None]).mean()) / len(names)
    rows = [
        (method, *found, sum(found) / len(found), 100 * float(torch.tensor(loss[method]).expm1()))
        for method, found in kl.items()
    ]
    show(title, ["KL", *names, "mean", "perplexity, % more"], rows)


def quality(bench: Bench) -> None:
    for name in bench.chosen(MODELS):
        job = task(bench, name)
        keys, names = job.length // 16, list(job.texts)
        methods = {f"gates, rank {rank}": fitted(bench, job, keys, rank=rank) for rank in (16, 8)}
        methods["gates, rank 16, effort 0"] = fitted(bench, job, keys, rank=16, effort=0)
        methods |= rivals(job, keys, job.calibration, (16, 8))
        compare(f"{name}, {keys} keys of {job.length}", job, methods, job.length, names)
        length = min(4 * job.length, job.net.config.max_position_embeddings)
        if length > job.length:
            methods = {x: gates for x, gates in methods.items() if x.endswith(("16", "window"))}
            length, names = length - job.length // 8, ["prose 1", "Python code"]
        else:
            short = job.calibration.view(-1, job.length // 4)
            methods = {"gates, rank 16": fitted(bench, job, keys, rank=16, calibration=short)}
            methods |= rivals(job, keys, short, (16,))
        compare(
            f"{name}, {keys} keys of {length}, about four times the calibration's length",
            job,
            methods,
            length,
            names,
        )


def passkeys(bench: Bench) -> None:
    job = task(bench)
    keys = job.length // 8
    methods = {"dense": [], "gates": fitted(bench, job, keys)}
    methods["a window"] = [Rival(by_position, keys)] * len(methods["gates"])
    kinds = {
        "one": (["The pass key is"], 20),
        "five": ([f"The pass key of {x} is" for x in NAMES], 8),
    }
    for questions, texts in map(kinds.__getitem__, bench.chosen(kinds)):
        find(job, methods, keys, questions, 1 if bench.quick else texts)


def find(
    job: Task, methods: dict[str, list[Any]], keys: int, questions: list[str], texts: int
) -> None:
    """The question passes the gates too, and all digits must be right."""
    length, generator = job.length * 4000 // 2048, random.Random(0)
    found: dict[str, list[bool]] = {method: [] for method in methods}
    for number in range(texts):
        text = job.encode(FILLER * 200) if number % 2 else job.texts["prose 2"][number * length :]
        secrets = {f" {x}": f" {generator.randrange(10**4, 10**5)}" for x in questions}
        needles = [
            job.encode(f"{question}{key}. Remember it.") for question, key in secrets.items()
        ]
        places = sorted(generator.sample(range(10, length - keys), len(questions)))
        pieces = text[: length - sum(map(len, needles))].tensor_split(places)
        woven = [part for pair in zip(pieces, needles, strict=False) for part in pair]
        past = prompted(job.net, torch.cat([*woven, pieces[-1]]))
        for question, key in secrets.items():
            answer = job.encode(key)
            tokens = torch.cat([job.encode(f"\n{question}"), answer])
            for method, gates in methods.items():
                guesses = predictions(job.net, tokens[:-1], past, gates).argmax(1)
                found[method].append(torch.equal(guesses[-len(answer) :], answer))
    rows = [(method, sum(right), len(right)) for method, right in found.items()]
    show(
        f"Passkeys, {len(questions)} in {length} tokens; {keys} keys",
        ["attention", "found", "of"],
        rows,
    )


def speed(bench: Bench) -> None:
    job = task(bench)
    net, keys, effort = job.net, job.length // 16, 0.05 if bench.quick else 1
    gating = partial(nmd.nn.gate_attention, net, keys, calibration=job.calibration, effort=effort)
    seconds, report = bench.timed(gating)
    row = seconds, bench.peak_gigabytes(), report.mass, report.kl, report.speedup
    show("Gating, and its report", ["seconds", "peak GB", "mass", "KL", "speed-up"], [row])
    # A cache's contents hardly change the times, so a short text is repeated.
    past = [
        (k.repeat(1, 1, 4, 1), v.repeat(1, 1, 4, 1))
        for k, v, _ in prompted(net, job.texts["prose 1"][: job.length])
    ]
    with torch.no_grad():
        one_token(bench, net, past)
        for dtype in torch.float32, torch.bfloat16:
            tokens = job.texts["prose 1"][None, : job.length * 8000 // 2048]
            generating(bench, copy.deepcopy(net).to(dtype), past, tokens)
    nmd.nn.decompress(net)


def one_token(bench: Bench, net: Any, past: list[tuple[Tensor, Tensor]]) -> None:
    def calls(gate: Any, keys: Tensor, values: Tensor) -> list[Callable[[], object]]:
        held = nmd.nn.KeyValueCache()
        cached = held._append(keys, values)
        query = torch.randn(1, net.config.num_attention_heads, 1, keys.shape[3]).to(keys)
        grouped = query.view(1, keys.shape[1], -1, keys.shape[3])
        return [
            partial(gate, query, *cached, None, keys.shape[3] ** -0.5, held),
            partial(scaled_dot_product_attention, query, keys, values, enable_gqa=True),
            partial(scaled_dot_product_attention, grouped, keys, values),
            lambda: (grouped @ keys.mT).softmax(-1) @ values,
        ]

    rows = []
    for dtype in torch.float32, torch.bfloat16:
        pairs = zip(layers(net), past, strict=True)
        every = [calls(layer.key_gate, k.to(dtype), v.to(dtype)) for layer, (k, v) in pairs]
        turns = [
            partial(lambda some: [call() for call in some], x) for x in zip(*every, strict=True)
        ]
        alone = [[bench.fastest(call, repeats=8)[0] for call in layer] for layer in every]
        for how, times in (
            ("in turn", bench.fastest(*turns, repeats=8)),
            ("each alone", map(sum, zip(*alone, strict=True))),
        ):
            ours, *others = (1e6 * time / len(every) for time in times)
            rows.append((f"{dtype}, layers {how}", ours, min(others), min(others) / ours))
    header = ["µs a layer", "gated", "best dense", "times as fast"]
    show(f"One token's attention at {past[0][0].shape[2]} keys", header, rows)


def generating(bench: Bench, net: Any, past: list[tuple[Tensor, Tensor]], tokens: Tensor) -> None:
    plain, length, new = copy.deepcopy(net), tokens.shape[1], 2 if bench.quick else 32
    nmd.nn.decompress(plain)
    ways: dict[str, tuple[Any, Any]] = {
        "transformers": (plain, transformers.DynamicCache()),
        "its StaticCache": (plain, transformers.StaticCache(net.config, length + new)),
        "dense, on our growing cache": (
            plain,
            transformers.Cache(layer_class_to_replicate=GrowingLayer),
        ),
        "gates": (net, transformers.DynamicCache()),
        "transformers with no context": (plain, None),
    }

    def run(model: Any, held: Any) -> None:
        prompt = tokens[:, :1] if held is None else tokens
        output = model.generate(
            prompt, past_key_values=held, min_new_tokens=new, max_new_tokens=new
        )
        if held is not None:
            held.crop(prompt.shape[1] - output.shape[1])

    for _, held in list(ways.values())[:-1]:
        for index, pair in enumerate(past):
            held.update(*(x[:, :, : length - 1].to(net.dtype) for x in pair), index)
    times = bench.fastest(*(partial(run, *way) for way in ways.values()), repeats=3)
    rows = [(way, 1e3 * time / new, times[0] / time) for way, time in zip(ways, times, strict=True)]
    show(
        f"Generating at {length} tokens, {net.dtype}", ["way", "ms a token", "times as fast"], rows
    )
    store = ways["gates"][1].layers[0]._store
    share = 100 * store.codes.array.nbytes / (store.keys.nbytes + store.values.nbytes)
    show("The cache", ["codes add, %"], [[share]])


if __name__ == "__main__":
    main(__doc__, {"speed": speed, "quality": quality, "passkeys": passkeys})

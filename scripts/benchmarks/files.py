"""Damage saved files in many ways, and count those that load with other content."""

import random
import re
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from common.harness import Bench, main, show
from torch import nn
from torch.testing import assert_close

import torch_relunmd as nmd

Reader = Callable[[Path], Any]
OUTCOMES = "refused", "unharmed", "wrong", "unclear error"


def overwritten(content: bytes, rng: random.Random, new: bytes, within: int | None = None) -> bytes:
    at = rng.randrange(min(within or len(content), len(content)))
    return (content[:at] + new + content[at + len(new) :])[: len(content)]


def flipped(content: bytes, rng: random.Random) -> bytes:
    at = rng.randrange(len(content))
    return content[:at] + bytes([content[at] ^ 1 << rng.randrange(8)]) + content[at + 1 :]


def misprinted(content: bytes, rng: random.Random) -> bytes:
    """Another digit in the header, which then still parses."""
    at = rng.choice([found.start() for found in re.finditer(rb"\d", content[:2000])])
    return content[:at] + b"%d" % rng.randrange(10) + content[at + 1 :]


def downgraded(content: bytes, rng: random.Random) -> bytes:
    """An older version, the checksum's name and value garbled, and a flipped bit."""
    older = rng.choice([b"1", b"2"])
    content = content.replace(b'"format_version":"3"', b'"format_version":"%s"' % older)
    return flipped(content.replace(b"checksum", b"chucksum").replace(b"sha256", b"shy256"), rng)


def spliced(content: bytes, rng: random.Random) -> bytes:
    at = rng.randrange(len(content))
    return content[:at] + rng.randbytes(rng.randrange(3)) + content[at + rng.randrange(3) :]


DAMAGE: dict[str, Callable[[bytes, random.Random], bytes]] = {
    "a flipped bit": flipped,
    "a zeroed sector": lambda content, rng: overwritten(content, rng, bytes(512)),
    "16 random bytes": lambda content, rng: overwritten(content, rng, rng.randbytes(16)),
    "a byte of the header": lambda content, rng: overwritten(content, rng, rng.randbytes(1), 600),
    "a digit of the header": misprinted,
    "a block written twice": lambda content, rng: overwritten(content, rng, content[-256:]),
    "bytes lost or added": spliced,
    "cut short": lambda content, rng: content[: rng.randrange(len(content))],
    "a zeroed tail": lambda content, rng: overwritten(content, rng, bytes(len(content))),
    "passed off as older": downgraded,
}


def network() -> nn.Module:
    return nn.Sequential(nn.Linear(48, 64), nn.ReLU(), nn.Linear(64, 48))


def saved_files(folder: Path) -> dict[Path, Reader]:
    """One of each kind, and what reads it into tensors and numbers."""
    torch.manual_seed(0)
    X = (torch.randn(40, 3) @ torch.randn(3, 40) - 0.5).clamp(0, 5)
    model = nmd.ReLUNMD((40, 40), 3, ceiling=5, seed=0)
    solver = nmd.optim.ScaledLBFGS(model, X)
    for _ in range(3):
        solver.step()
    solver.save_checkpoint(folder)
    (checkpoint,) = folder.glob("*.pt")

    def resumed(path: Path) -> Any:
        solver.load_checkpoint(folder)
        return [model.W.clone(), model.H.clone(), solver.step(), model()]

    def labels(path: Path) -> Any:
        return dict.fromkeys(enumerate(nmd.io.load_labels(path)[0] or ()), 0)

    def loaded(path: Path) -> Any:
        return nmd.nn.load_compressed(network(), path).state_dict()

    models: dict[str, Any] = {
        "model": model,
        "symmetric model": nmd.SymmetricReLUNMD(40, 3, seed=0),
        "stack": nmd.decompose(X.view(2, 20, 40), 2, max_iter=2).model,
        "packed matrix": nmd.pack(X, 600, effort=0),
        "packed stack": nmd.pack(torch.randn(2, 20, 40), 400, effort=0),
    }
    readers: dict[Path, Reader] = {checkpoint: resumed, folder / "labels": labels}
    for name, saved in models.items():
        nmd.save(saved, folder / name, half=name == "stack")
        readers[folder / name] = lambda path: nmd.load(path)()
    nmd.save(model, folder / "labels", row_labels=range(1000, 1040))
    nmd.nn.compress(net := network(), 4 / 32, effort=0)
    nmd.nn.save_compressed(net, folder / "network")
    block = nn.MultiheadAttention(40, 2)
    with nmd.nn.AttentionRecorder(block, nbytes=500) as recorder:
        block(X, X, X)
    nmd.save(recorder, folder / "recording")
    readers[folder / "recording"] = lambda path: nmd.load(path).attentions(0)
    return readers | {folder / "network": loaded}


def outcomes(path: Path, read: Reader, repeats: int) -> Counter[str]:
    whole, wanted, rng, counts = path.read_bytes(), read(path), random.Random(0), Counter[str]()
    for harm in [*DAMAGE.values()] * repeats:
        while (content := harm(whole, rng)) == whole:
            pass
        path.write_bytes(content)
        try:
            found = read(path)
        except Exception as error:
            is_clear = type(error) is ValueError and re.search(
                f"{re.escape(str(path))}.*damaged", str(error), re.DOTALL
            )
            counts["refused" if is_clear else "unclear error"] += 1
            continue
        try:
            assert_close(found, wanted, rtol=0, atol=0)
            counts["unharmed"] += 1
        except AssertionError:
            counts["wrong"] += 1
    return counts


def damage(bench: Bench) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for path, read in saved_files(Path(folder)).items():
            counts = outcomes(path, read, 5 if bench.quick else 200)
            name = "solver checkpoint" if path.suffix else path.name
            rows.append((name, counts.total(), *(counts[outcome] for outcome in OUTCOMES)))
    show("Damaged files", ("file", "copies", *OUTCOMES), rows)


def speed(bench: Bench) -> None:
    model = nmd.ReLUNMD((1000 if bench.quick else 100_000, 1000), 256, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        nmd.save(model, path := Path(folder) / "model")
        checked, bare = bench.fastest(
            partial(nmd.load, path),
            lambda: [tensor.clone() for tensor in safetensors.torch.load_file(path).values()],
            repeats=5,
        )
        rows = [(path.stat().st_size / 1e6, checked, bare)]
    show("Seconds to load a model", ("MB", "load", "safetensors alone"), rows)


if __name__ == "__main__":
    main(__doc__, {"damage": damage, "speed": speed})

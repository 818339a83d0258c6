"""What the benchmarks share: their arguments, the public matrices, clocks and tables."""

import argparse
import math
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from common import matrices
from torch_relunmd.table import format_table

Experiment = Callable[["Bench"], None]

# The published ranks: ⌊0.5·nnz/(m + n)⌋.
RANKS = {
    "phantom": 26, "satellite": 12, "trec11": 13, "mycielskian10": 14, "lock1074": 12,
    "beaconfd": 3, "mnist5k": 65, "fmnist10k": 181,
}  # fmt: skip
_QUICK_STEPS = 20
_BUILT_IN: dict[str, Callable[[], Any]] = {
    "phantom": lambda: sp.csr_array(matrices.phantom()),
    "mycielskian10": matrices.mycielski,
}


class Bench(argparse.Namespace):
    data: Path | None
    device: str
    seconds: float
    quick: bool
    output: Path
    only: list[str]
    rival: Path | None

    def file(self, name: str) -> Path | None:
        path = None if self.data is None else self.data / name
        return path if path is not None and path.exists() else None

    def chosen(self, names: Iterable[str]) -> list[str]:
        """Those given to --only; all, if it names none of them."""
        every = list(names)
        return [name for name in every if name in self.only] or every

    def matrices(self, names: Iterable[str]) -> dict[str, Any]:
        """Those that the data folder has, or that can be generated."""
        found = {}
        for name in self.chosen(names):
            if path := self.file(f"{name}.npz"):
                found[name] = sp.load_npz(path)
            elif name in _BUILT_IN:
                found[name] = _BUILT_IN[name]()
        return found

    def labelled_points(self) -> dict[str, tuple[Any, Any]]:
        paths = {name: self.file(f"{name}.npz") for name in ("orl", "coil20")}
        files = {name: np.load(path) for name, path in paths.items() if path}
        return {name: (own["features"], own["labels"].ravel()) for name, own in files.items()}

    def budget(self, share: float = 1) -> dict[str, Any]:
        """A share of --seconds for a fit. The quick mode counts steps, so its results repeat."""
        return {"max_iter": _QUICK_STEPS} if self.quick else {"max_time": share * self.seconds}

    def timed(self, action: Callable[[], Any]) -> tuple[float, Any]:
        """The seconds that it takes, waiting for the device, and its result."""
        self._synchronise()
        started = time.perf_counter()
        result = action()
        self._synchronise()
        return time.perf_counter() - started, result

    def fastest(self, *actions: Callable[[], Any], repeats: int = 15) -> list[float]:
        """Each one's best time. They take turns, so that a busy moment hurts all alike."""
        rounds = [
            [self.timed(own)[0] for own in actions] for _ in range(2 if self.quick else repeats)
        ]
        return [min(times) for times in zip(*rounds, strict=True)]

    def peak_gigabytes(self) -> float:
        if self.device.startswith("cuda"):
            return torch.cuda.max_memory_allocated(self.device) / 1e9
        if (status := Path("/proc/self/status")).exists():  # getrusage would count a parent's peak
            return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9

    def picture(self, figure: Any, name: str) -> None:
        self.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.output / name, dpi=80)

    def _synchronise(self) -> None:
        if self.device.startswith("cuda"):
            torch.cuda.synchronize(self.device)


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    table = format_table(header, rows) if rows else "Skipped: it needs the data folder."
    print(f"\n{title}\n\n{table}", flush=True)


def cpu_timed(action: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds of all threads together, since the methods use different numbers of them."""
    started = time.process_time()
    result = action()
    return time.process_time() - started, result


def geometric_mean(values: Iterable[float]) -> float:
    return math.exp(np.mean([math.log(value) for value in values]))


def main(about: str | None, experiments: Mapping[str, Experiment], seconds: float = 10) -> None:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(experiments)}; default: all")
    parser.add_argument("--data", type=Path, help="a folder of the matrices in docs/benchmarks.md")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seconds", type=float, help=f"for each fit (default: {seconds:g})")
    parser.add_argument("--only", nargs="+", default=[], help="matrices or solvers to keep to")
    parser.add_argument("--rival", type=Path, help="another built checkout, to race")
    parser.add_argument("--quick", action="store_true", help="small and short, as a check")
    parser.add_argument("--output", type=Path, default=Path("results"), help="for pictures")
    bench = parser.parse_args(namespace=Bench())
    if unknown := set(bench.names) - experiments.keys():
        parser.error(f"no experiment {unknown.pop()}; use {', '.join(experiments)}")
    if bench.data is not None and not bench.data.is_dir():
        parser.error(f"{bench.data} is no folder")
    bench.seconds = bench.seconds or (0.05 if bench.quick else seconds)
    print(
        f"{_hardware(bench.device)}, {torch.get_num_threads()} threads, torch {torch.__version__}"
    )
    for name in bench.names or experiments:
        experiments[name](bench)
    print(f"\nPeak memory on {bench.device}: {bench.peak_gigabytes():.2f} GB")


def _hardware(device: str) -> str:
    if device.startswith("cuda"):
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return f"{next(names, platform.machine())} ({torch.backends.cpu.get_cpu_capability()})"

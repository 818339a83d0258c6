"""Try the Triton kernel on a device before trusting it there."""

from __future__ import annotations

import functools
import math
import os
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import torch

from ... import deadline
from ...linalg import exact_arithmetic
from ...target import Target
from ..interface import Entries, Factors, Residual, ResidualPass
from ..tiled.residual import TiledPass
from .cases import Case, cases, fine_bits

if TYPE_CHECKING:
    from .fused import TritonPass

BackEnd: TypeAlias = Callable[[Entries], ResidualPass]

# Allowed in a result, against its largest entry. A sound kernel needs a few, and TF32 thousands.
_ROUNDINGS = 64
_TIMED = 4096, 32  # a side and a rank that fill a device
_TIMINGS = 4
_LONGEST_SIDE = 1 << 26  # the entries in a block of 32 rows are counted in 32 bits
_SLOWER = 1.25  # within this, holding no tile of Θ is worth the time


def trusted_back_end(entries: Entries) -> BackEnd | None:
    """The Triton back end; None if it does not serve or, after one warning, fails on the device."""
    values, choice = entries.nonzeros.values, os.environ.get("RELUNMD_KERNEL")
    insisted = choice == "triton"
    interpreted = insisted and os.environ.get("TRITON_INTERPRET") == "1"
    serves = values.is_cuda or (values.is_cpu and interpreted)
    if choice == "torch" or not serves or max(entries.nonzeros.shape) >= _LONGEST_SIDE:
        return None
    # A choice that rests on a clock could differ between two runs.
    timed = not (insisted or torch.are_deterministic_algorithms_enabled())
    return _tried(values.device, values.dtype, timed)


@functools.cache
def _tried(device: torch.device, dtype: torch.dtype, timed: bool) -> BackEnd | None:
    way_out = "Set RELUNMD_KERNEL=torch to silence this."
    try:
        from .fused import TritonPass

        with exact_arithmetic(device), deadline.until(math.inf):  # the verdict is kept
            if not all(_agrees(TritonPass, case, device, dtype) for case in cases()):
                problem = "its result differs from plain torch's"
            elif timed and (ratio := _time_ratio(TritonPass, device, dtype)) > _SLOWER:
                problem = f"it takes {ratio:.1f} times as long as plain torch"
                way_out += " RELUNMD_KERNEL=triton uses the kernel anyway, which saves memory."
            else:
                return TritonPass
    except Exception as cause:  # Triton's compiler, its driver and the device each have their own
        problem = f"{type(cause).__name__}: {cause}"
    warnings.warn(
        f"torch_relunmd does not use its Triton kernel for {dtype} on {device} ({problem}), so it "
        f"uses plain torch. {way_out}",
        RuntimeWarning,
        stacklevel=2,
    )
    return None


def _agrees(
    back_end: type[TritonPass], case: Case, device: torch.device, dtype: torch.dtype
) -> bool:
    """With plain torch in float64 on the CPU."""
    bits = fine_bits(dtype)
    on_device, on_host = (device, dtype, bits), (torch.device("cpu"), torch.float64, bits)
    ours = case.run(back_end(case.entries(*on_device), case.programs), *on_device)
    if case.has_nan:
        return math.isnan(ours.latent_loss) and math.isnan(ours.true_loss)
    plain = case.run(TiledPass(case.entries(*on_host)), *on_host)
    allowed = _ROUNDINGS * torch.finfo(dtype).eps
    return all(
        bool((found - wanted).abs().max() <= allowed * wanted.abs().max())
        for found, wanted in zip(_results(ours), _results(plain), strict=True)
    )


def _results(residual: Residual) -> list[torch.Tensor]:
    parts = residual._sums, residual.right, residual.left
    return [torch.as_tensor(own, dtype=torch.float64, device="cpu") for own in parts]


def _time_ratio(back_end: BackEnd, device: torch.device, dtype: torch.dtype) -> float:
    (side, rank), generator = _TIMED, torch.Generator("cpu").manual_seed(0)

    def drawn(low: int, high: int, width: int) -> torch.Tensor:
        numbers = torch.empty(side, width, dtype=torch.int8, device="cpu")
        return numbers.random_(low, high, generator=generator)

    entries = Entries(Target(drawn(0, 100, side) == 0, dtype=dtype, device=device).nonzeros, None)
    W, Ht = (drawn(-1, 2, rank).to(device, dtype) for _ in range(2))

    def seconds(sweep: ResidualPass) -> float:
        started = time.perf_counter()
        sweep(Factors(W, Ht.T, -9.0), right=Ht, left=W.T, total=True, leak=0.5)  # which waits
        return time.perf_counter() - started

    sweeps = back_end(entries), TiledPass(entries)
    ours, plain = (min(seconds(sweep) for _ in range(_TIMINGS)) for sweep in sweeps)
    return ours / plain

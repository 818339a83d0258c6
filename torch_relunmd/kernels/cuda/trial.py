"""Try the Triton kernel on a device before trusting it there."""

from __future__ import annotations

import functools
import math
import os
import time
import warnings
from collections.abc import Callable
from typing import TypeAlias

import torch

from ... import deadline
from ...linalg import exact_arithmetic
from ...target import Target
from ..interface import Entries, Factors, Residual, ResidualPass
from ..objective import Link, Objective
from ..tiled.residual import TiledPass

BackEnd: TypeAlias = Callable[[Entries], ResidualPass]

# Sides and ranks. The first leaves part of a tile over; the second fills a device.
_CHECKED, _TIMED = (45, 19), (4096, 32)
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
            if not all(_agrees(TritonPass, device, dtype, masked) for masked in (False, True)):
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


def _agrees(back_end: BackEnd, device: torch.device, dtype: torch.dtype, masked: bool) -> bool:
    entries, theta = _case(*_CHECKED, 0.3, device, dtype, masked)
    ours, plain = (_run(kind(entries), theta) for kind in (back_end, TiledPass))
    sums = (math.isclose(a, b, rel_tol=1e-5) for a, b in zip(ours[:3], plain[:3], strict=True))
    return all(sums) and all(map(torch.equal, ours[3:], plain[3:]))


def _time_ratio(back_end: BackEnd, device: torch.device, dtype: torch.dtype) -> float:
    entries, theta = _case(*_TIMED, 0.01, device, dtype, masked=False)

    def seconds(sweep: ResidualPass) -> float:
        started = time.perf_counter()
        _run(sweep, theta)  # which waits for its losses
        return time.perf_counter() - started

    sweeps = back_end(entries), TiledPass(entries)
    ours, plain = (min(seconds(sweep) for _ in range(_TIMINGS)) for sweep in sweeps)
    return ours / plain


def _run(sweep: ResidualPass, theta: Factors) -> Residual:
    return sweep(theta, right=theta.H.T, left=theta.W.T, total=True, leak=0.5)


def _case(
    side: int, rank: int, share: float, device: torch.device, dtype: torch.dtype, masked: bool
) -> tuple[Entries, Factors]:
    """Small whole numbers, whose products are exact in any order of adding."""
    generator = torch.Generator("cpu").manual_seed(0)

    def drawn(low: int, high: int, width: int) -> torch.Tensor:
        numbers = torch.empty(side, width, dtype=torch.int8, device="cpu")
        return numbers.random_(low, high, generator=generator)

    X = drawn(0, 100, side) < 100 * share
    known = drawn(0, 10, side) > 0 if masked else None
    target = Target(X, mask=known, dtype=dtype, device=device)
    W, Ht = (drawn(-1, 2, rank).to(device, dtype) for _ in range(2))
    entries = Entries(
        target.nonzeros, target.mask, Objective(Link(ceiling=3.0 if masked else None))
    )
    return entries, Factors(W, Ht.T, -1.0 if share > 0.1 else -9.0)

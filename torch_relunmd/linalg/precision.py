"""Shield numerical work from the caller's autocast, matmul precision and autograd modes."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

_REDUCED = {"tf32", "bf16"}
# Every way of lowering the precision of float32 products shows in one of these two settings.
_BACK_ENDS = "cuda", "mkldnn"
_NOTHING = nullcontext()


def _precision(back_end: str) -> str:
    return str(torch._C._get_fp32_precision_getter(back_end, "matmul"))


def _set_precision(back_end: str, precision: str) -> None:
    # Not torch.backends' attributes, which are slower and can be frozen.
    torch._C._set_fp32_precision_setter(back_end, "matmul", precision)


class _FullPrecision:
    """Keeps float32 products exact while any thread is inside.

    Torch has one setting for the whole process, so the last thread to leave puts it back.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.RLock(), set[int]()
        self._saved: tuple[str, list[str]] | None = None

    @contextmanager
    def held(self, kind: str) -> Iterator[None]:
        thread = threading.get_ident()
        outermost = thread not in self._inside
        try:
            with self._lock:
                self._inside.add(thread)
                self._raise_if_reduced()
            # The CPU too, since some steps of a fit on another device run there.
            with _autocast_off(kind), _autocast_off("cpu"):
                yield
        finally:
            if outermost:
                with self._lock:
                    self._inside.discard(thread)
                    self._restore_if_empty()

    def is_held(self, kind: str) -> bool:
        """Whether entering again would change nothing; asking is several times quicker."""
        return (
            threading.get_ident() in self._inside
            and not (_autocasts(kind) or _autocasts("cpu"))
            and _REDUCED.isdisjoint(map(_precision, _BACK_ENDS))
        )

    def after_fork(self) -> None:
        """Only the thread that forked lives on."""
        self._lock = threading.RLock()
        self._inside &= {threading.get_ident()}
        self._restore_if_empty()

    def _raise_if_reduced(self) -> None:
        found = [_precision(back_end) for back_end in _BACK_ENDS]
        if not _REDUCED.isdisjoint(found):
            # Torch keeps an older setting too, and refuses to tell it while the two disagree.
            for back_end in _BACK_ENDS:
                _set_precision(back_end, "ieee")
            self._saved = torch.get_float32_matmul_precision(), found
            torch.set_float32_matmul_precision("highest")

    def _restore_if_empty(self) -> None:
        if self._inside or self._saved is None:
            return
        (older, found), self._saved = self._saved, None
        torch.set_float32_matmul_precision(older)
        for back_end, precision in zip(_BACK_ENDS, found, strict=True):
            # A value that came from torch.backends.fp32_precision must go on following that.
            _set_precision(back_end, "none")
            if _precision(back_end) != precision:
                _set_precision(back_end, precision)


_FULL_PRECISION = _FullPrecision()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_FULL_PRECISION.after_fork)


def _autocasts(kind: str) -> bool:
    return kind != "meta" and torch.is_autocast_enabled(kind)


def _autocast_off(kind: str) -> AbstractContextManager[object]:
    return torch.autocast(kind, enabled=False) if _autocasts(kind) else _NOTHING


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Compute in the operands' own precision: no autocast, no TF32, no bfloat16 inside float32.

    Autograd stays as it is. A compiled graph cannot hold a global setting, so while torch
    compiles or exports, this only turns autocast off.
    """
    if torch.compiler.is_compiling():
        return _autocast_off(device.type)
    return _NOTHING if _FULL_PRECISION.is_held(device.type) else _FULL_PRECISION.held(device.type)


def exact_arithmetic(device: torch.device) -> AbstractContextManager[object]:
    """``without_autocast``, and no graph; new tensors are ordinary even under inference mode."""
    if (
        torch.compiler.is_compiling()
        or torch.is_grad_enabled()
        or torch.is_inference_mode_enabled()
    ):
        return _without_graph(device)
    return without_autocast(device)


def widened(tensor: torch.Tensor) -> torch.Tensor:
    """Detached, and in at least single precision."""
    return tensor.detach().to(torch.promote_types(tensor.dtype, torch.float32))


@contextmanager
def _without_graph(device: torch.device) -> Iterator[None]:
    with torch.inference_mode(False), torch.no_grad(), without_autocast(device):
        yield

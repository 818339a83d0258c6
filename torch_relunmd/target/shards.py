"""The processes that share a matrix, each holding a block of its rows."""

from __future__ import annotations

import math
import os
import time
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch import Tensor

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

# Up to this many numbers, one round of messages beats the several of an all-reduce.
_GATHERED = 1 << 18
_POLLING_SECONDS = 0.02

# If gloo's thread drops the last reference to an exchange while Python exits, the process aborts.
# So the latest ones are held here, where they outlive the target that made them.
_latest_work: deque[Any] = deque(maxlen=2)


def _finish(work: Any, like: Tensor) -> None:
    # Where all cores are busy, a process that sleeps here often loses a whole time slice.
    if like.is_cpu and hasattr(os, "sched_yield"):
        patience = time.perf_counter() + _POLLING_SECONDS
        while not work.is_completed() and time.perf_counter() < patience:
            os.sched_yield()
    work.wait()
    _latest_work.append(work)


class Shards:
    """Sums and gathers over the processes; with one process, each gives back what it got.

    Every process must make the same calls in the same order.
    """

    def __init__(self, group: ProcessGroup | None = None) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise TypeError(
                f"process_group must be a torch.distributed group, not {group!r}; call "
                "init_process_group, then pass torch.distributed.group.WORLD."
            )
        # Held weakly: a group that outlives destroy_process_group can abort the interpreter's exit.
        self._reference = None if group is None else weakref.ref(group)
        self.index = 0 if group is None else dist.get_rank(group)
        self.count = 1 if group is None else dist.get_world_size(group)
        # Such as "cpu:gloo,cuda:nccl". The default backend serves only the machine's accelerator.
        config = "cpu" if group is None else dist.get_backend_config(group)
        self._served = [pair.partition(":")[0] for pair in config.split(",")]
        self._device = "cpu" if "cpu" in self._served else self._served[0]

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum of every process's ``tensor``, which may be overwritten."""
        if self.count == 1:
            return tensor
        if tensor.ndim == 2 and not tensor.is_contiguous():
            return self.sum(tensor.T.contiguous()).T
        if tensor.numel() * self.count <= _GATHERED:
            return self.gather(tensor[None], [1] * self.count).sum(0)
        sent = self._sendable(tensor.contiguous())
        _finish(dist.all_reduce(sent, group=self._group, async_op=True), sent)
        return sent.to(tensor.device)

    def sum_with(self, matrix: Tensor, numbers: Sequence[float]) -> tuple[Tensor, list[float]]:
        """``sum`` and ``totals`` in one exchange."""
        # Each number goes in a slot of its own, so that adding in float32 loses nothing.
        slots = [0.0] * (2 * len(numbers) * self.count)
        slots[2 * len(numbers) * self.index : 2 * len(numbers) * (self.index + 1)] = _halves(
            numbers
        )
        summed = self.sum(torch.cat([matrix.flatten(), matrix.new_tensor(slots)]))
        size = matrix.numel()
        return summed[:size].view(matrix.shape), _added(summed[size:].tolist(), len(numbers))

    def gather_with(
        self, rows: Tensor, heights: Sequence[int], numbers: Sequence[float]
    ) -> tuple[Tensor, Sequence[float]]:
        """``gather`` and ``totals`` in one exchange."""
        if self.count == 1:
            return rows, numbers
        extra, sizes = rows.new_tensor(_halves(numbers)), [h * rows.shape[1] for h in heights]
        flat = self._exchange([rows.flatten(), extra], [size + len(extra) for size in sizes])
        pieces = flat.split([part for size in sizes for part in (size, len(extra))])
        whole = torch.cat(pieces[::2]).view(-1, rows.shape[1])
        return whole, _added(torch.cat(pieces[1::2]).tolist(), len(numbers))

    def total(self, number: float) -> float:
        return number if self.count == 1 else sum(self.each(number))

    def totals(self, *numbers: float) -> Sequence[float]:
        if self.count == 1:
            return numbers
        own = torch.tensor(numbers, dtype=torch.float64, device=self._device)
        return _added(self._exchange([own], [len(numbers)] * self.count).tolist(), len(numbers))

    def each(self, number: float) -> list[float]:
        """Every process's ``number``, in their order."""
        return list(self.totals(*(number if i == self.index else 0 for i in range(self.count))))

    def counts(self, count: int) -> list[int]:
        """``each``, for whole numbers."""
        return [int(own) for own in self.each(count)]

    def first(self, tensor: Tensor) -> Tensor:
        """The first process's ``tensor``, which may be overwritten."""
        return self.sum(torch.zeros_like(tensor) if self.index else tensor)

    def any(self, truth: bool) -> bool:
        return bool(self.total(truth))

    def gather(self, rows: Tensor, heights: Sequence[int]) -> Tensor:
        """Every process's ``rows``, of those ``heights``, one above the other."""
        if self.count == 1:
            return rows
        sizes = [height * math.prod(rows.shape[1:]) for height in heights]
        return self._exchange([rows.flatten()], sizes).view(sum(heights), *rows.shape[1:])

    def split(self, length: int) -> list[int]:
        """The sizes of nearly equal shares of ``length``."""
        return [(length + i) // self.count for i in range(self.count)]

    def own(self, sizes: Sequence[int]) -> slice:
        """Where this process's share lies among shares of those ``sizes``."""
        first = sum(sizes[: self.index])
        return slice(first, first + sizes[self.index])

    @contextmanager
    def together(self, task: str) -> Iterator[None]:
        """Wait for all to finish a block. If one fails in it, all raise rather than wait."""
        try:
            yield
        except Exception:
            self.each(True)
            raise
        failed = [index for index, flag in enumerate(self.each(False)) if flag]
        if failed:
            raise RuntimeError(f"Process {failed[0]} failed to {task}; its own error says why.")

    @property
    def _group(self) -> ProcessGroup:
        group = None if self._reference is None else self._reference()
        if group is None:
            raise RuntimeError("The target's process group was destroyed; make a new Target.")
        return group

    def _exchange(self, parts: list[Tensor], sizes: Sequence[int]) -> Tensor:
        """Every process's flat ``parts``, of those ``sizes`` together, one after the other."""
        copies = self._sendable(torch.cat(parts * self.count))
        whole = copies.new_empty(sum(sizes))
        splits = list(sizes), [sizes[self.index]] * self.count
        _finish(dist.all_to_all_single(whole, copies, *splits, self._group, async_op=True), whole)
        return whole.to(parts[0].device)

    def _sendable(self, tensor: Tensor) -> Tensor:
        return tensor if tensor.device.type in self._served else tensor.to(self._device)


def _halves(numbers: Sequence[float]) -> list[float]:
    """Two parts for each number, which together keep 48 bits of it in float32."""
    highs = [(wide := own * (2**29 + 1)) - (wide - own) for own in numbers]  # Veltkamp's split
    return highs + [own - high for own, high in zip(numbers, highs, strict=True)]


def _added(parts: list[float], count: int) -> list[float]:
    """The sum of each of ``count`` numbers, whose parts follow in rounds."""
    return [sum(parts[k::count]) for k in range(count)]


ONE_PROCESS = Shards()

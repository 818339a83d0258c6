"""The processes that share a matrix, each holding a block of its rows."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import torch
import torch.distributed as dist
from torch import Tensor

from .messages import exchange

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

# Up to this many numbers, sending all to everyone beats sharing out the sum and gathering it.
_GATHERED = 1 << 16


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
        back_ends = dict(pair.partition(":")[::2] for pair in config.split(","))
        self._device = "cpu" if "cpu" in back_ends else next(iter(back_ends))
        # Gloo would copy to the CPU anyway, and all processes must take one route.
        self._served = [device for device, name in back_ends.items() if name != "gloo"]

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum of every process's ``tensor``."""
        if self.count == 1:
            return tensor
        if tensor.ndim == 2 and not tensor.is_contiguous():
            return self.sum(tensor.T.contiguous()).T
        return self.sum_with(tensor, ())[0]

    def sum_with(self, tensor: Tensor, numbers: Sequence[float]) -> tuple[Tensor, list[float]]:
        """``sum`` and ``totals`` together."""
        if self.count == 1:
            return tensor, list(numbers)
        if tensor.numel() * self.count <= _GATHERED:
            every, totals = self.gather_with(tensor[None], [1] * self.count, numbers)
            return every.sum(0), totals
        own, totals = self.own_sum_with(tensor.flatten(), numbers)
        return self.gather(own, self.split(tensor.numel())).view(tensor.shape), totals

    def own_sum_with(
        self, rows: Tensor, numbers: Sequence[float] = ()
    ) -> tuple[Tensor, list[float]]:
        """This process's share, by ``split``, of the sum of all ``rows``; and the ``totals``."""
        if self.count == 1:
            return rows, list(numbers)
        shares = rows.split(self.split(len(rows)))
        found, totals = self._exchange(shares, [len(shares[self.index])] * self.count, numbers)
        total = found[0] + found[1]
        for other in found[2:]:
            total += other
        return total, totals

    def gather_with(
        self, rows: Tensor, heights: Sequence[int], numbers: Sequence[float]
    ) -> tuple[Tensor, list[float]]:
        """``gather`` and ``totals`` together."""
        if self.count == 1:
            return rows, list(numbers)
        found, totals = self._exchange([rows] * self.count, heights, numbers)
        return torch.cat(found), totals

    def total(self, number: float) -> float:
        return number if self.count == 1 else sum(self.each(number))

    def totals(self, *numbers: float) -> Sequence[float]:
        if self.count == 1:
            return numbers
        nothing = torch.empty(0, dtype=torch.float32, device=self._device)
        return self._exchange([nothing] * self.count, [0] * self.count, numbers)[1]

    def each(self, number: float) -> list[float]:
        """Every process's ``number``, in their order."""
        return list(self.totals(*(number if i == self.index else 0 for i in range(self.count))))

    def counts(self, count: int) -> list[int]:
        """``each``, for whole numbers."""
        return [int(own) for own in self.each(count)]

    def first(self, tensor: Tensor) -> Tensor:
        """The first process's ``tensor``."""
        return self.sum(torch.zeros_like(tensor) if self.index else tensor)

    def any(self, truth: bool) -> bool:
        return bool(self.total(truth))

    def gather(self, rows: Tensor, heights: Sequence[int]) -> Tensor:
        """Every process's ``rows``, of those ``heights``, one above the other."""
        return self.gather_with(rows, heights, ())[0]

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

    def _exchange(
        self, blocks: Sequence[Tensor], heights: Sequence[int], numbers: Sequence[float]
    ) -> tuple[list[Tensor], list[float]]:
        """Send each process its block of rows, and all of them the ``numbers``.

        Gives the blocks of those ``heights`` that each has sent, and the totals.
        """
        own, processes = blocks[self.index], range(self.count)
        via = own.device if own.device.type in self._served else self._device
        # The bits of the numbers travel ahead of the rows, as if they were of the same dtype.
        head = torch.tensor(numbers, dtype=torch.float64, device="cpu").view(own.dtype).to(via)
        messages = [
            [] if k == self.index else [head, blocks[k].to(via).flatten()] for k in processes
        ]
        width = math.prod(own.shape[1:])
        sizes = [0 if k == self.index else len(head) + heights[k] * width for k in processes]
        found, every = [own] * self.count, [numbers] * self.count
        for k, message in enumerate(exchange(self._group, messages, sizes)):
            if k != self.index:
                every[k] = message[: len(head)].to("cpu", copy=True).view(torch.float64).tolist()
                found[k] = message[len(head) :].view(heights[k], *own.shape[1:]).to(own.device)
        return found, [float(sum(column)) for column in zip(*every, strict=True)]


ONE_PROCESS = Shards()

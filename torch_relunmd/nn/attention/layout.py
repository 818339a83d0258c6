"""Which rows of an attention's weights belong to which sample, head and query.

Shapes cannot tell: heads are folded into the batch in either order, or into the queries. But a
network must in the end lay each token's heads side by side. So we number the entries of the
attention's output, and rearrange the numbers as the network rearranges the output.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor


class Attention:
    """One attention that a network computed: ``groups`` of (``rows``, keys) matrices.

    Args:
        matrix: Gives the matrix at an index into ``groups``.
        width: The features in a row of the output.
        inputs: The shape of the first tensor that the module was called with; it may be empty.

    Attributes:
        attends: False for activations.
        ids: The integers that may be its queries' tokens.
    """

    def __init__(
        self,
        matrix: Callable[[tuple[int, ...]], Tensor],
        groups: Sequence[int],
        rows: int,
        width: int,
        inputs: Sequence[int],
    ) -> None:
        self._matrix, self._groups, self._rows = matrix, tuple(groups), rows
        self._width, self._inputs = width, tuple(inputs)
        self._numbers: Tensor | None = None
        self._table: Tensor | None = None  # (samples, heads, queries): each one's row
        self.attends = True
        self.ids: Tensor | None = None
        self.refusal: str | None = None
        self.recorded_as: set[str] = set()

    @classmethod
    def of_maps(cls, maps: Tensor, attends: bool = True) -> Attention:
        """From (samples, heads, queries, keys), which are activations unless it ``attends``."""
        attention = cls(maps.__getitem__, maps.shape[:2], maps.shape[2], 1, ())
        attention._table = torch.arange(maps.shape[:3].numel()).view(maps.shape[:3])
        attention.attends = attends
        return attention

    @classmethod
    def refused(cls, reason: str) -> Attention:
        attention = cls.of_maps(torch.ones(1, 1, 1, 1))
        attention.refusal = reason
        return attention

    @property
    def settled(self) -> bool:
        return self._table is not None or self.refusal is not None

    def numbers(self, device: torch.device) -> Tensor:
        """A number for each entry of the output, as (*groups, rows, width)."""
        shape = *self._groups, self._rows, self._width
        return torch.arange(math.prod(shape), device=device).view(shape)

    def follow(self, numbers: Tensor) -> None:
        """The network has arranged the output like this."""
        if numbers.numel() != math.prod(self._groups) * self._rows * self._width:
            return
        self._numbers = numbers
        lines = enumerate(_lines(numbers))
        features = [axis for axis, line in lines if len({n % self._width for n in line}) > 1]
        if len(features) == 1 and numbers.ndim > 1 and numbers.shape[features[0]] > self._width:
            self._read_merged(numbers.movedim(features[0], -1))

    def joined_along_queries(self, numbers: Tensor, axis: int) -> bool:
        """Whether putting other outputs beside this one, along ``axis``, adds queries."""
        line = list(_lines(numbers))[axis]
        return len({number // self._width % self._rows for number in line}) > 1

    def settle(self) -> None:
        """The heads were never laid side by side, so go by the sizes of the axes."""
        if self.settled:
            return
        rows = torch.arange(math.prod(self._groups) * self._rows).view(*self._groups, self._rows)
        if len(self._groups) == 1 and self._numbers is not None:
            rows = self._unfolded(self._numbers, rows)
        groups, batch = rows.shape[:-1], batch_sizes(self._inputs, self._rows)
        axis = next((axis for axis, size in enumerate(groups) if size in batch), None)
        if len(groups) > 2 and self._rows not in self._inputs:
            self.refusal = "it attends within blocks of the sequence"
        elif axis is not None:
            self._table = rows.movedim(axis, 0).reshape(groups[axis], -1, self._rows)
        elif len(groups) > 1 or (groups and self._inputs[-1:] in ((), (self._width,))):
            self._table = rows.reshape(groups[0], -1, self._rows)
        elif 1 in batch or rows.numel() == self._rows:
            self._table = rows.reshape(1, -1, self._rows)
        else:
            self.refusal = "nothing shows which of its matrices are samples and which are heads"

    def maps(self, samples: int) -> Iterator[Iterator[Tensor]]:
        """For each of the first samples, each head's (queries, keys) map, on the CPU."""
        assert self._table is not None
        return (map(self._head, heads) for heads in self._table[:samples])

    def tokens(self, samples: int) -> list[list[int]] | None:
        """Those of the first samples, if there is an id for each query."""
        assert self._table is not None
        if self.ids is not None:
            for ids in (rows := torch.atleast_2d(self.ids)), rows.mT:
                if ids.shape == self._table.shape[::2]:
                    return list(ids[:samples].tolist())
        return None

    def _head(self, rows: Tensor) -> Tensor:
        group, index = int(rows[0]) // self._rows, []
        for size in reversed(self._groups):
            group, position = divmod(group, size)
            index.append(position)
        matrix = self._matrix(tuple(reversed(index))).cpu()
        matrix = matrix.index_select(0, rows % self._rows).float()
        if not (self.attends and matrix.sum().isnan()):
            return matrix
        # Attention to nothing, as from a row that is all padding, is NaN in some implementations.
        empty = matrix.isnan().all(-1, keepdim=True)
        if empty.all():
            warnings.warn("An attention map is NaN throughout; zeros are recorded.", stacklevel=1)
        return matrix.masked_fill(empty, 0)

    def _read_merged(self, numbers: Tensor) -> None:
        """``numbers`` is (..., heads × width)."""
        if len(self._inputs) == 3 and numbers.shape[:-1][:2] == self._inputs[:2]:
            numbers = numbers.flatten(2)  # any axis within a token holds more heads
        first_features = numbers[(0,) * (numbers.ndim - 1)] % self._width == 0
        rows = numbers[..., first_features].cpu() // self._width
        tokens = rows.flatten(0, -2)
        owners, order = (tokens[:, 0] // self._rows).sort(stable=True)
        counts = owners.unique_consecutive(return_counts=True)[1].tolist()
        if len(set(counts)) > 1:
            return
        table = tokens[order].view(len(counts), counts[0], -1).mT
        groups = table // self._rows
        # Rows may stand for heads, as with shared keys; but then they are not the input's tokens.
        if (groups != groups[..., :1]).any() or (
            counts[0] != self._rows and self._inputs[-2:-1] != (counts[0],)
        ):
            return
        in_blocks = any(
            1 < len(set(line)) < len(line) for line in _lines(rows[..., 0] // self._rows)
        )
        if len(self._groups) > 2 and len(counts) != math.prod(self._inputs[:-2]):
            in_blocks = True
        if in_blocks and len(counts) not in batch_sizes(self._inputs, counts[0]):
            self.refusal = "it attends within blocks of the sequence"
        else:
            self._table = table

    def _unfolded(self, numbers: Tensor, rows: Tensor) -> Tensor:
        """``rows``, with its first axis split as the network split that of the output."""
        groups = numbers.cpu() // (self._width * self._rows)
        varies = [len(set(line)) > 1 for line in _lines(groups)]
        groups = groups[tuple(slice(None) if axis_varies else 0 for axis_varies in varies)]
        return rows[groups] if groups.ndim > 1 and groups.numel() == len(rows) else rows


def batch_sizes(inputs: Sequence[int], queries: int) -> set[int]:
    """The numbers of samples that an input of this shape may hold."""
    if len(inputs) == 2:
        return {1} if inputs[0] == queries else {1, inputs[0]}
    tokens_first = len(inputs) == 3 and inputs[0] == queries > 1
    return {inputs[1]} if tokens_first else set(inputs[:1])


def _lines(tensor: Tensor) -> Iterator[list[int]]:
    """The entries along each axis, from the first corner."""
    for axis in range(tensor.ndim):
        yield tensor.movedim(axis, -1)[(0,) * (tensor.ndim - 1)].tolist()

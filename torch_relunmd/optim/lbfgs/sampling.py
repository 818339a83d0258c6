"""Rounds of sampled steps, for a large sparse X while much of Θ is near or above zero.

Each step has a new sample, whose noise would mislead L-BFGS. So it is a step of Adam's kind: every
row moves along its gradient, under the shared preconditioner and with momentum, by a length that
follows its part of X. That is far ahead of L-BFGS at first, but levels off higher.
"""

from __future__ import annotations

import math
from typing import TypedDict

from torch import Tensor

from ... import deadline
from ...kernels import Factors, Lottery, SampledPass
from ...linalg import gram, inverse_gram, thin_product
from ...target import ONE_PROCESS, SparseRows, Target
from . import policy
from .rounds import is_large


class SamplingMemory(TypedDict):
    """Each list has an entry for W and one for Hᵀ, or only for U; then one for a learned offset."""

    parts: list[Tensor]
    velocities: list[Tensor]
    squares: list[Tensor]  # each row's mean squared gradient
    rounds: int
    setbacks: int  # rounds that gained nothing


class Sampling:
    """All data that lasts from round to round lives in a ``SamplingMemory``."""

    def __init__(
        self, sampled: SampledPass, target: Target, symmetric: bool, learns_offset: bool
    ) -> None:
        self._sampled, self._target, self._symmetric = sampled, target, symmetric
        self._learns_offset = learns_offset and not target.signed
        self._shards = [target.shards, ONE_PROCESS][: 2 - symmetric]
        sizes = [_row_squares(target.nonzeros)]
        if not symmetric:
            sizes.append(target.shards.sum(_row_squares(target.by_columns)))
        if self._learns_offset:  # it moves Θ as far as a factor does
            sizes.append(sizes[0].new_full((1, 1), target.scaled_norm**2))
        self._lengths = [squares.sqrt_() for squares in sizes]

    def first_memory(self, theta: Factors, rounds: int = 0, setbacks: int = 0) -> SamplingMemory:
        parts = [theta.W.contiguous(), theta.H.T.contiguous()][: 2 - self._symmetric]
        parts += [theta.W.new_full((1, 1), theta.offset)] * self._learns_offset
        return {
            "parts": [part.clone() for part in parts],
            "velocities": [part.new_zeros(part.shape) for part in parts],
            "squares": [part.new_zeros(len(part), 1) for part in parts],
            "rounds": rounds,
            "setbacks": setbacks,
        }

    def is_over(self, memory: SamplingMemory) -> bool:
        """Where passes are cheap, L-BFGS soon catches up, and one round bridges the time."""
        m, n = self._target.whole_shape
        return (
            not is_large(self._target)
            or self._count(memory) * (m + n) >= policy.MOST_SAMPLED * m * n
        )

    def round(self, memory: SamplingMemory, offset: float, l2: float, leak: float) -> Factors:
        """Take some steps, and give the mean of the last ones, which has less of their noise."""
        parts, count = memory["parts"], self._count(memory)
        lotteries = [
            Lottery(part, count, 2 * memory["rounds"] + side + 1, shards)
            for side, (part, shards) in enumerate(zip(parts, self._shards, strict=False))
        ]
        means = [part.new_zeros(part.shape) for part in parts]
        for turn in range(policy.ROUND):
            deadline.check_jointly()
            self._step(memory, lotteries, turn, offset, l2, leak)
            if policy.ROUND - turn <= policy.AVERAGED:
                for mean, part in zip(means, parts, strict=True):
                    mean.add_(part, alpha=1 / policy.AVERAGED)
        memory["rounds"] += 1
        return self._factors(means, offset)

    def _step(
        self,
        memory: SamplingMemory,
        lotteries: list[Lottery],
        turn: int,
        offset: float,
        l2: float,
        leak: float,
    ) -> None:
        parts, (rows, *columns) = memory["parts"], (each.draw(turn) for each in lotteries)
        theta, with_offset = self._factors(parts, offset), self._learns_offset
        gradients, total = self._sampled.gradient(
            theta, rows, next(iter(columns), None), leak, with_offset
        )
        grams = [shards.sum(gram(part)) for shards, part in zip(self._shards, parts, strict=False)]
        ridges = [l2 + policy.RIDGE * float(G.diagonal().mean()) for G in grams]
        inverses = list(map(inverse_gram, grams, ridges))[::-1]
        for gradient, part in zip(gradients, parts if l2 else (), strict=False):
            gradient.add_(part, alpha=l2)
        if with_offset:
            gradients.append(parts[0].new_full((1, 1), total))
            inverses.append(parts[0].new_full((1, 1), 1 / math.prod(self._target.whole_shape)))
        rate, momentum = policy.sampled_rate(memory["setbacks"]), policy.MOMENTUM
        for k, (gradient, inverse) in enumerate(zip(gradients, inverses, strict=True)):
            move, usual = thin_product(gradient, inverse), memory["squares"][k]
            square = gradient.mul_(move).sum(1, keepdim=True).clamp_(min=0)
            usual.copy_(usual.where(usual > 0, square).lerp_(square, 1 - policy.SQUARES_KEPT))
            move *= (self._lengths[k] / usual.sqrt()).nan_to_num_(0, 0)
            velocity = memory["velocities"][k].mul_(momentum).add_(move)
            parts[k].sub_(move.add_(velocity, alpha=momentum), alpha=rate)

    def _count(self, memory: SamplingMemory) -> float:
        return self._sampled.least_count * policy.sample_growth(
            memory["rounds"], memory["setbacks"]
        )

    def _factors(self, parts: list[Tensor], offset: float) -> Factors:
        offset = float(parts[-1]) if self._learns_offset else offset
        return Factors(parts[0], parts[0 if self._symmetric else 1].T, offset)


def _row_squares(entries: SparseRows) -> Tensor:
    ones = entries.values.new_ones(entries.shape[1], 1)
    return entries._replace(values=entries.values.square()).times(ones)

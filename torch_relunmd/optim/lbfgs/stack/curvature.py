"""``CompiledCurvature`` for a stack. Each lane has its own point, memory and preconditioner."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .... import native
from ....linalg import new_vector
from ....native.jobs import Array, addresses, new_jobs, run_each
from ..curvature import FIRST_GAMMA, least_curvature
from .space import StackSpace


class Position(NamedTuple):
    """One row of the points and of the gradients that were probed together. Nothing is copied."""

    x: Tensor
    gradient: Tensor
    row: int


class StackCurvature:
    def __init__(self, space: StackSpace, like: Tensor, count: int, capacity: int) -> None:
        rank, self._space, self._capacity = space.rank, space, capacity
        self._jobs = jobs = new_jobs(native.Direction, count)
        self.positions = dict[int, Position]()
        self._pairs = dict[int, tuple[Tensor, Tensor]]()  # gradients that the jobs point to

        def zeros(*shape: int) -> Tensor:
            size = torch.Size((count, *shape))
            return new_vector(like, size.numel(), zeros=True).view(size)

        self._memory = {
            "S": zeros(capacity, space.length),
            "Y": zeros(capacity, space.length),
            "R_inverse": zeros(capacity, capacity),
            "diagonal": zeros(capacity),
            "gamma": zeros().fill_(FIRST_GAMMA),
        }
        self._shared, self._blocks = zeros(2, rank, rank), zeros(space.m + space.n, rank, rank)
        for name, held in self._memory.items():
            jobs[name] = addresses(held)
        jobs["capacity"], jobs["least"] = capacity, least_curvature(like.dtype)
        jobs["W_rows"], jobs["H_columns"], jobs["rank"] = space.m, space.n, rank
        jobs["has_offset"] = space.has_offset

    @property
    def pairs_seen(self) -> Array:
        return self._jobs["seen"]

    def points(self, lanes: Array) -> Tensor:
        positions = (self.positions[k] for k in lanes.tolist())
        return torch.stack([own.x[own.row] for own in positions])

    def forget(self, lane: int) -> None:
        self._memory["R_inverse"][lane], self._memory["gamma"][lane] = 0, FIRST_GAMMA
        self._jobs["seen"][lane] = self._jobs["waiting"][lane] = 0

    def set_scaling(self, lanes: Array, scaling: Tensor, by_row: bool, fullness: Array) -> None:
        jobs, held = self._jobs, self._blocks if by_row else self._shared
        held.numpy()[lanes] = scaling.numpy()
        jobs["blocks"][lanes] = addresses(self._blocks)[lanes] if by_row else 0
        for side, name in enumerate(("for_W", "for_H")):
            jobs[name][lanes] = 0 if by_row else addresses(self._shared[:, side])[lanes]
        jobs["for_offset"][lanes] = 1 / (self._space.m * self._space.n * fullness)

    def propose(self, lanes: Array, l2: Array, refit: Array) -> tuple[Tensor, Array]:
        """Each lane's next point, and the slope towards it."""
        jobs, library = self._jobs[lanes], native.library()
        assert library is not None
        x = self._shared.new_empty(len(lanes), self._space.length)
        jobs["next_x"], jobs["l2"], jobs["refit"] = addresses(x), l2, refit
        run_each(library, x.dtype, jobs)
        self._jobs["waiting"][lanes] = 0
        return x, 2 * jobs["half_slope"]

    def shortened(self, lanes: Array, factors: Array) -> Tensor:
        """Multiply the steps under trial by ``factors``, and give the points that they lead to."""
        S, steps = self._memory["S"].numpy(), (lanes, self.pairs_seen[lanes] % self._capacity)
        S[steps] *= factors[:, None].astype(S.dtype)
        return self.points(lanes).add_(torch.from_numpy(S[steps]))

    def learn(self, lanes: Array, l2: Array, gradient: Tensor, rows: Array) -> None:
        """Keep the steps under trial, which lead to those ``rows`` of the ``gradient``."""
        jobs = self._jobs
        self._pairs.update((k, (self.positions[k].gradient, gradient)) for k in lanes.tolist())
        jobs["before"][lanes], jobs["after"][lanes] = (
            jobs["gradient"][lanes],
            addresses(gradient)[rows],
        )
        jobs["last_l2"][lanes], jobs["waiting"][lanes] = l2, 1
        jobs["seen"][lanes] += 1

    def move(self, lanes: Array, x: Tensor, gradient: Tensor, rows: Array) -> None:
        self._jobs["x"][lanes] = addresses(x)[rows]
        self._jobs["gradient"][lanes] = addresses(gradient)[rows]
        for k, row in zip(lanes.tolist(), rows.tolist(), strict=True):
            self.positions[k] = Position(x, gradient, row)

"""Build the model, the solver and the start for one fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from torch import Tensor

from ..deadline import OutOfTime
from ..kernels import Factors, Objective, ResidualPass, residual_pass
from ..models import FactorModel, ModelStack, ReLUNMD, SignedNMD, SymmetricReLUNMD
from ..models.base import Offset, read_offset, seeded_generator
from ..models.signed import check_threshold
from ..optim import Solver
from ..optim.registry import solver_named
from ..optim.starts.named import Starts
from ..target import Target

Init: TypeAlias = str | FactorModel | ModelStack | Sequence[Tensor] | Tensor


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Everything about a fit except its rank, its start and when it ends."""

    target: Target
    symmetric: bool = False
    exact_diagonal: bool = False
    offset: Offset = 0.0
    objective: Objective | None = None  # by default squares
    solver: str | type[Solver] = "auto"
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    l2: float = 0.0
    seed: int = 0

    def given_factors(self, init: Init) -> Factors | None:
        """What ``init`` holds, in scaled units; None if it is the name of a start."""
        if isinstance(init, str):
            if init not in Starts.NAMES:
                raise ValueError(
                    f"Unknown init {init!r}; use one of {', '.join(Starts.NAMES)}, or give factors."
                )
            return None
        model = self._model_of(init)
        if model.shape != self.target.shape:
            raise ValueError(
                f"init is for a matrix of shape {model.shape}, but X has {self.target.shape}."
            )
        W, H, offset = model._scaled(self.target)
        fixed, learned = read_offset(self.offset)
        device, shards = self.target.device, self.target.shards
        offset = shards.each(offset)[0] if learned else fixed / self.target.scale
        return Factors(W.to(device), shards.first(H.to(device)), offset)

    def check_target(self) -> None:
        """Raise now what a fit would, before others in a stack have spent their time."""
        self._sweep()

    def prepare(self, rank: int, start: str | Factors) -> tuple[Solver, Factors]:
        """A solver whose model holds the start, and that start in scaled units.

        A start that runs into a deadline gives way to a blank one.
        """
        kind, generator = solver_named(self.solver), seeded_generator(self.seed)
        target, (offset, learned) = self.target, read_offset(self.offset)
        if target.signed:
            check_threshold(offset)
        if isinstance(start, str):
            fixed = None if learned else target.rounded(offset) / target.scale
            starts = Starts(target, self._sweep(), rank, fixed, self.symmetric, generator)
            try:
                theta: Factors = getattr(starts, start)()
            except OutOfTime:
                theta = starts.blank()
        else:
            theta = start._replace(offset=target.rounded(start.offset))
        with target.shards.together("build its model"):
            model = self._model_at(theta.rescaled(target.scale), learned)
        return kind(model, target, l2=self.l2, **self.solver_options), model._scaled(target)

    def _sweep(self) -> ResidualPass:
        symmetric, diagonal = self.symmetric, not self.exact_diagonal
        return residual_pass(self.target, self.objective, symmetric=symmetric, diagonal=diagonal)

    def _model_at(self, theta: Factors, learn_offset: bool) -> FactorModel:
        (W, H, offset), target = theta, self.target
        model: FactorModel
        if self.symmetric:
            diagonal = target.symmetric_parts.diagonal * target.scale
            model = SymmetricReLUNMD.from_factors(
                W,
                offset=offset,
                learn_offset=learn_offset,
                diagonal=diagonal if self.exact_diagonal else None,
            )
        else:
            kind = SignedNMD if target.signed else ReLUNMD
            model = kind.from_factors(W, H, offset=offset, learn_offset=learn_offset)
        return model if self.objective is None else model._adopt(self.objective)

    def _model_of(self, init: Any) -> FactorModel:
        if isinstance(init, SymmetricReLUNMD if self.symmetric else FactorModel):
            return init
        if self.symmetric and hasattr(init, "ndim"):
            return SymmetricReLUNMD.from_factors(init)
        if not self.symmetric and isinstance(init, Sequence) and len(init) == 2:
            return ReLUNMD.from_factors(*init)
        factors = "a SymmetricReLUNMD or U" if self.symmetric else "a model or a pair (W, H)"
        raise TypeError(f"init must be a start's name, {factors}, not {type(init).__name__}.")

"""What all solvers share: the optimizer protocol, and the way from a model to scaled factors."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch
from torch import nn
from torch.optim import Optimizer

from .. import checks
from ..io.checkpoints import read_checkpoint, write_checkpoint
from ..kernels import Factors, Residual
from ..linalg import exact_arithmetic
from ..models import FactorModel, ReLUNMD, SymmetricReLUNMD
from ..target import WORKING_DTYPES, Matrix, Shards, Target
from .updates.algebra import squared_norm

_STATE_FORMAT = 1


class Free(NamedTuple):
    """Which parts of Θ may move."""

    W: bool
    H: bool
    offset: bool


class Point(NamedTuple):
    """Factors and their losses, in the target's scaled units. Its tensors are never changed."""

    theta: Factors
    latent_loss: float
    true_loss: float
    penalty: float

    @classmethod
    def from_list(cls, stored: list[Any]) -> Point:
        return cls(Factors(*stored[:3]), *stored[3:])

    def as_list(self) -> list[Any]:
        return [*self.theta, *self[1:]]

    @property
    def latent_objective(self) -> float:
        return self.latent_loss + self.penalty

    @property
    def true_objective(self) -> float:
        return self.true_loss + self.penalty


class Solver(Optimizer):
    """The base of all solvers. Each lowers a loss plus l2·(‖W‖² + ‖H‖²), in place.

    A factor with ``requires_grad=False`` stays as it is. If anything else changes the model
    between steps, the solver starts afresh from there.

    Args:
        model: A float32 or float64 model; the solver works in its dtype and on its device.
        X: The matrix to fit, of the model's shape.
        mask: False marks an entry of X as unknown.
        l2: The weight of the penalty; for a symmetric model that is l2·‖U‖².
    """

    _models: ClassVar[tuple[type[FactorModel], ...]] = (ReLUNMD,)
    _has_l2: ClassVar[bool] = True
    _learns_offset: ClassVar[bool] = True
    _minimises_true_loss: ClassVar[bool] = False
    _takes_shards: ClassVar[bool] = False

    def __init__(
        self, model: FactorModel, X: Matrix | Target, *, mask: Matrix | None = None, l2: float = 0.0
    ) -> None:
        name = type(self).__name__
        if not isinstance(model, self._models):
            kinds = " or ".join(kind.__name__ for kind in self._models)
            raise TypeError(
                f"{name} fits a {kinds}, not a {type(model).__name__}. The symmetric model "
                "(symmetric=True) takes ScaledLBFGS or AAPB, the signed one ScaledLBFGS, and the "
                "general one all but AAPB."
            )
        l2 = checks.real_number(l2, "l2", 0)
        if l2 and not self._has_l2:
            raise ValueError(f"{name} has no l2 term; use ScaledLBFGS, BCD or Tikhonov.")
        self._model = model
        super().__init__(list(model.parameters()), {"l2": l2})
        self._free = self._read_free()
        self.set_target(X, mask=mask)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # Not the inherited method, whose first call spends seconds importing torch's compiler.
        if self.param_groups:
            raise ValueError("A solver fits one model and has one parameter group.")
        self.param_groups.append({**self.defaults, **param_group})

    def set_target(self, X: Matrix | Target, *, mask: Matrix | None = None) -> None:
        """Fit another matrix of the same shape from here on, starting from the present factors."""
        dtype = self._model._factors()[0].dtype
        if dtype not in WORKING_DTYPES:
            raise TypeError(f"Solvers need float32 or float64, not {dtype}; call model.float().")
        target = self._model._target(X, mask)
        if target.shards.count > 1 and not self._takes_shards:
            raise ValueError(
                f"{type(self).__name__} runs in one process; for several, use ScaledLBFGS, EBCD "
                "or BCD."
            )
        with exact_arithmetic(target.device):
            self._sweep = self._model._residual_pass(target)
        self._target = target
        self.state.clear()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and write the result into the model.

        Returns:
            The loss that this solver lowers, after the step and with its penalty, as a float64
            scalar on the CPU. A ``closure`` is called first, and its value returned instead.
        """
        outcome = None
        if closure is not None:
            with torch.enable_grad():
                outcome = closure()
        with exact_arithmetic(self._target.device):
            self._follow_model()
            point = self._iterate()
            self._write(point.theta)
        if outcome is not None:
            return outcome
        loss = point.true_objective if self._minimises_true_loss else point.latent_objective
        scale = self._target.scale
        return torch.tensor(loss * scale * scale, dtype=torch.float64, device="cpu")

    @property
    def error(self) -> float:
        """The model's relative error on the target; after a step it costs no further pass."""
        with exact_arithmetic(self._target.device):
            if not self._shards.any(not (self._state and self._holds(self._point.theta))):
                return self._target.relative_error(self._point.true_loss)
        return self._model.error(self._target)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state. With the model's own, it resumes the fit exactly."""
        identity = {"format": _STATE_FORMAT, **self._identity(), "target": self._fingerprint()}
        return {**copy.deepcopy(super().state_dict()), "relunmd": identity}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take over a state. For another X, only its options carry over, as in ``set_target``."""
        saved = state_dict.get("relunmd")
        if saved is None:
            raise ValueError("This is not a solver's state; pass what solver.state_dict() gave.")
        if saved["format"] > _STATE_FORMAT:
            raise ValueError(
                f"This state has format {saved['format']}, and this version of torch_relunmd reads "
                f"up to {_STATE_FORMAT}; upgrade the package."
            )
        for key, value in self._identity().items():
            if saved[key] != value:
                raise ValueError(
                    f"This state is for {key} {saved[key]}, but this solver has {value}; build the "
                    "model and the solver as they were."
                )
        with exact_arithmetic(self._target.device):
            super().load_state_dict(copy.deepcopy(state_dict))
            pairs = zip(saved["target"], self._fingerprint(), strict=True)
            if not all(math.isclose(old, new, rel_tol=1e-12) for old, new in pairs):
                self.state.clear()

    def save_checkpoint(self, folder: str | os.PathLike[str]) -> None:
        """Save the model and this solver's state; the last checkpoint stays until this is whole.

        With several processes all must call it, and each writes a file of its own.
        """
        states = {"model": self._model.state_dict(), "solver": self.state_dict()}
        write_checkpoint(states, Path(folder), self._shards)

    def load_checkpoint(self, folder: str | os.PathLike[str]) -> bool:
        """Resume from the newest whole checkpoint in ``folder``; False if it has none."""
        with exact_arithmetic(self._target.device):
            states = read_checkpoint(Path(folder), self._shards)
        if states is not None:
            with self._shards.together("resume"):
                self.load_state_dict(states["solver"])
                self._model.load_state_dict(states["model"])
        return states is not None

    def __getstate__(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("_model", "_target", "_free")}
        return {**super().__getstate__(), **own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._sweep = self._model._residual_pass(self._target)

    # What a solver implements. Both work on self._state, which holds only tensors of the model's
    # dtype, numbers, and lists and dicts of those: torch mangles anything else when loading.

    def _start(self, theta: Factors) -> Point:
        """Set up the state at ``theta``, and measure it."""
        return self._measure(theta)

    def _advance(self, point: Point) -> Point:
        """One step."""
        raise NotImplementedError

    @property
    def _settled(self) -> bool:
        """False while a lack of progress is part of the plan, and so no reason to stop."""
        return True

    # What a solver may use.

    @property
    def _state(self) -> dict[str, Any]:
        state: dict[str, Any] = self.state[self.param_groups[0]["params"][0]]
        return state

    @property
    def _options(self) -> dict[str, Any]:
        return self.param_groups[0]

    @property
    def _shards(self) -> Shards:
        return self._target.shards

    @property
    def _l2(self) -> float:
        return float(self._options["l2"] / self._target.scale)

    @property
    def _symmetric(self) -> bool:
        return isinstance(self._model, SymmetricReLUNMD)

    def _add_options(self, **options: float | None) -> None:
        self.defaults.update(options)
        self._options.update(options)

    def _rounded(self, offset: float) -> float:
        """The offset as the model will hold it."""
        return float(torch.tensor(offset, dtype=self._target.dtype, device="cpu"))

    def _measure(self, theta: Factors) -> Point:
        return self._point_from(theta, self._sweep(theta))

    def _point_from(self, theta: Factors, residual: Residual) -> Point:
        penalty = 0.0
        if self._l2:
            factors = theta[:1] if self._symmetric or self._shards.index else theta[:2]
            penalty = self._l2 * self._shards.total(sum(map(squared_norm, factors)))
        return Point(theta, residual.latent_loss, residual.true_loss, penalty)

    # What `step` and `decompose` drive a solver with.

    @property
    def _point(self) -> Point:
        return Point.from_list(self._state["point"])

    def _follow_model(self) -> None:
        """Start afresh unless the model, its frozen parts and the options are as we left them."""
        self._free = self._read_free()
        W = self._model._factors()[0]
        if (W.dtype, W.device) != (self._target.dtype, self._target.device):
            raise ValueError(
                f"The model is now {W.dtype} on {W.device}, but the solver was made for "
                f"{self._target.dtype} on {self._target.device}; call solver.set_target(X) again."
            )
        same = self._state.get("setting") == self._setting() and self._holds(self._point.theta)
        if self._shards.any(not same):
            W, H, offset = self._model._scaled(self._target)
            # As under DDP, the first process's H counts, however the others drew theirs.
            self._restart(Factors(W, self._shards.first(H), self._shards.each(offset)[0]))

    def _restart(self, theta: Factors) -> None:
        self._guarded(lambda: self._start(theta), fresh=True)

    def _iterate(self) -> Point:
        """One step that leaves the model alone."""
        point = self._point
        return self._guarded(lambda: self._advance(point)) if any(self._free) else point

    def _guarded(self, move: Callable[[], Point], fresh: bool = False) -> Point:
        """Make a move and keep its point; if it fails or is interrupted, keep no half state."""
        if fresh:
            self._state.clear()
        try:
            point = move()
            if not math.isfinite(point.latent_objective):
                raise FloatingPointError(
                    f"{type(self).__name__} met a loss that is not finite, and left the model as "
                    "it was. Its factors may hold NaN or be far out of scale with X; "
                    "decompose(X, rank, max_iter=0).model is a sound start."
                )
        except BaseException:
            self._state.clear()
            raise
        self._state["point"] = point.as_list()
        if fresh:
            self._state["setting"] = self._setting()
        return point

    def _write(self, theta: Factors) -> None:
        model, scale = self._model, self._target.scale
        W, H = model._factors()
        with torch.inference_mode(W.is_inference()), torch.no_grad():
            if self._free.W:
                W.copy_(theta.W * scale**0.5)
            if (self._free.H or self._shards.index) and not self._symmetric:
                H.copy_(theta.H * scale**0.5)
            if self._free.offset:
                model.offset.fill_(theta.offset * scale)
            if isinstance(model, SymmetricReLUNMD) and model.diagonal is not None:
                model.diagonal.copy_(self._target.symmetric_parts.diagonal * scale)

    def _holds(self, theta: Factors) -> bool:
        """Whether the model is what ``_write(theta)`` would make it."""
        W, H, offset = theta.rescaled(self._target.scale)
        held = *self._model._factors(), self._model.offset
        return all(map(torch.equal, (W, H, W.new_tensor(offset)), held))

    def _read_free(self) -> Free:
        W, H = self._model._factors()
        offset = self._model.offset
        free_offset = isinstance(offset, nn.Parameter) and offset.requires_grad
        if free_offset and not self._learns_offset:
            raise ValueError(
                f"{type(self).__name__} cannot learn the offset; fix it at a number, or use "
                "ScaledLBFGS, BCD or EBCD."
            )
        return Free(W.requires_grad, (W if self._symmetric else H).requires_grad, free_offset)

    def _setting(self) -> list[float]:
        return [*self._free, self._options["l2"]]

    def _identity(self) -> dict[str, Any]:
        model = self._model
        return {
            "solver": type(self).__name__,
            "model": type(model).__name__,
            "shape": list(model.shape),
            "rank": model.rank,
        }

    def _fingerprint(self) -> list[float]:
        """Numbers that tell this target from another, since the state caches its residual."""
        target = self._target
        listed = [target.nonzeros] + ([] if target.mask is None else [target.mask.listed])
        sums = [entries.checksum() for entries in listed]
        return [target.scale, target.nnz, torch.finfo(target.dtype).bits, sums[0], sum(sums[1:])]

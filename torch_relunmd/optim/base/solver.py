"""What all solvers share: the optimizer protocol, and the way from a model to scaled factors."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, TypedDict, cast

import torch
from torch import nn
from torch.optim import Optimizer

from ... import checks
from ...io.checkpoints import read_checkpoint, write_checkpoint
from ...kernels import Factors, Objective, Residual, ResidualPass, SampledPass, is_worth_sampling
from ...kernels.losses import SQUARED, described
from ...linalg import exact_arithmetic, squared_norm
from ...models import FactorModel, ReLUNMD, SymmetricReLUNMD
from ...target import WORKING_DTYPES, Matrix, Shards, Target
from .former_names import add_former_names, link_hooks, with_present_names
from .point import Free, Point, StoredPoint
from .wrappers import adapt_if_wrapper

_STATE_FORMAT = 3


class _Progress(TypedDict, total=False):
    """The keys of a solver's memory that the base class keeps."""

    point: StoredPoint
    setting: list[float]  # what was free, and l2, when the solver last started


class Solver(Optimizer):
    """The base of all solvers. Each lowers a loss plus l2·(‖W‖² + ‖H‖²), in place.

    A factor with ``requires_grad=False`` stays as it is. If anything else changes the model
    between steps, the solver starts afresh from there.

    To write a solver, override ``advance``, and ``start`` if it remembers anything. Both work in
    scaled units, in which X is divided by ``target.scale`` and each factor by its root.

    Args:
        model: A float32 or float64 model; the solver works in its dtype and on its device.
        X: The matrix to fit, of the model's shape.
        mask: False marks an entry of X as unknown.
        l2: The weight of the penalty; for a symmetric model that is l2·‖U‖².

    Attributes:
        model: The model that it fits.
        target: The ``Target`` that holds X.
        free: Which of W, H and the offset a step may change.
        sweep: The residual pass. ``sweep(theta, right=A, left=B)`` gives a ``Residual`` with both
            losses, E @ A and B @ E; ``total=True`` adds the sum of E.
        models: The classes of model that a subclass fits.
        has_l2: Whether it honours ``l2``. If not, a penalty is refused.
        learns_offset: Whether it can fit the offset. If not, a learned one is refused.
        takes_ceiling: Whether it fits a model with a ceiling, as any solver does that sees X only
            through ``sweep``. If not, such a model is refused.
        takes_losses: Whether it fits other losses than squares, and weights. If not, they are
            refused.
        minimises_true_loss: Whether ``step`` returns the true loss, rather than the latent one.
        takes_shards: Whether it runs in several processes.
    """

    models: ClassVar[tuple[type[FactorModel], ...]] = (ReLUNMD,)
    has_l2: ClassVar[bool] = True
    learns_offset: ClassVar[bool] = True
    takes_ceiling: ClassVar[bool] = False
    takes_losses: ClassVar[bool] = False
    minimises_true_loss: ClassVar[bool] = False
    takes_shards: ClassVar[bool] = False

    model: FactorModel
    target: Target
    free: Free
    sweep: ResidualPass
    _objective: Objective  # in scaled units

    # A GradScaler then steps it without looking for gradients to unscale.
    _step_supports_amp_scaling = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        link_hooks(cls)
        adapt_if_wrapper(cls, Solver)

    def __init__(
        self, model: FactorModel, X: Matrix | Target, *, mask: Matrix | None = None, l2: float = 0.0
    ) -> None:
        name = type(self).__name__
        if not isinstance(model, self.models):
            kinds = " or ".join(kind.__name__ for kind in self.models)
            raise TypeError(
                f"{name} fits a {kinds}, not a {type(model).__name__}. The symmetric model "
                "(symmetric=True) takes ScaledLBFGS or AAPB, the signed one ScaledLBFGS, and the "
                "general one all but AAPB."
            )
        l2 = checks.real_number(l2, "l2", 0)
        if l2 and not self.has_l2:
            raise ValueError(f"{name} has no l2 term; use ScaledLBFGS, BCD or Tikhonov.")
        self.model = model
        super().__init__(list(model.parameters()), {"l2": l2})
        self.free = self._read_free()
        self.set_target(X, mask=mask)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Refuse a second ``param_group``: a solver fits one model."""
        # Not the inherited method, whose first call spends seconds importing torch's compiler.
        if self.param_groups:
            raise ValueError("A solver fits one model and has one parameter group.")
        self.param_groups.append({**self.defaults, **param_group})

    def set_target(self, X: Matrix | Target, *, mask: Matrix | None = None) -> None:
        """Fit ``X``, with its ``mask``, from here on, starting from the present factors."""
        dtype = self.model._factors()[0].dtype
        if dtype not in WORKING_DTYPES:
            raise TypeError(f"Solvers need float32 or float64, not {dtype}; call model.float().")
        target = self.model._target(X, mask)
        if target.shards.count > 1 and not self.takes_shards:
            raise ValueError(
                f"{type(self).__name__} runs in one process; for several, use ScaledLBFGS, EBCD "
                "or BCD."
            )
        with exact_arithmetic(target.device):
            self._check_objective(target)
            self.model._adopt(self.model._objective.suited_to(target))
            self._aim_at(target)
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
        with exact_arithmetic(self.target.device):
            point = self._next(self._follow_model())
            self.write(point.theta)
        if outcome is not None:
            return outcome
        loss = point.true_objective if self.minimises_true_loss else point.latent_objective
        scale = self.target.scale
        return torch.tensor(loss * scale * scale, dtype=torch.float64, device="cpu")

    @property
    def error(self) -> float:
        """The model's relative error on the target; after a step it costs no further pass."""
        with exact_arithmetic(self.target.device):
            is_known = self.memory and not self._point._is_estimate
            if not self._shards.any(not (is_known and self._holds(self._point.theta))):
                return self.target.relative_error(self._point.squared_error)
        return self.model.error(self.target)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state. With the model's own, it resumes the fit exactly."""
        identity = {"format": _STATE_FORMAT, **self._identity(), "target": self._fingerprint()}
        return {**copy.deepcopy(super().state_dict()), "relunmd": identity}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take over a ``state_dict``. If it is for another X, only its options carry over."""
        saved = state_dict.get("relunmd")
        if saved is None:
            raise ValueError("This is not a solver's state; pass what solver.state_dict() gave.")
        if saved["format"] > _STATE_FORMAT:
            raise ValueError(
                f"This state has format {saved['format']}, and this version of torch_relunmd reads "
                f"up to {_STATE_FORMAT}; upgrade the package."
            )
        for key, value in self._identity().items():
            if saved.get(key) != value:
                raise ValueError(
                    f"This state is for {key} {saved.get(key)}, but this solver has {value}; build "
                    "the model and the solver as they were."
                )
        with exact_arithmetic(self.target.device):
            super().load_state_dict(copy.deepcopy(state_dict))
            pairs = zip(saved["target"], self._fingerprint(), strict=True)
            if not all(math.isclose(old, new, rel_tol=1e-12) for old, new in pairs):
                self.state.clear()

    def save_checkpoint(self, folder: str | os.PathLike[str]) -> None:
        """Save the model and this solver's state in ``folder``.

        The last checkpoint stays until this one is whole. With several processes all must call
        it, and each writes a file of its own.
        """
        states = {"model": self.model.state_dict(), "solver": self.state_dict()}
        write_checkpoint(states, Path(folder), self._shards)

    def load_checkpoint(self, folder: str | os.PathLike[str]) -> bool:
        """Resume from the newest whole checkpoint in ``folder``; False if it has none."""
        with exact_arithmetic(self.target.device):
            states = read_checkpoint(Path(folder), self._shards)
        if states is not None:
            with self._shards.together("resume"):
                self.load_state_dict(states["solver"])
                self.model.load_state_dict(states["model"])
        return states is not None

    # What a solver implements.

    def start(self, theta: Factors) -> Point:
        """Fill the empty ``memory`` for a fit that begins at ``theta``, and measure that point."""
        return self.measure(theta)

    def advance(self, point: Point) -> Point:
        """The point one step after ``point``. It must leave that one and the model alone."""
        raise NotImplementedError(f"{type(self).__name__} must define advance(point).")

    @property
    def settled(self) -> bool:
        """False while a lack of progress is part of the plan, and so no reason to stop."""
        return True

    # What a solver may use.

    @property
    def memory(self) -> Any:
        """The dict that is saved with the solver; a subclass may declare it as a ``TypedDict``.

        It may hold tensors of the model's dtype, numbers, and lists and dicts of those; torch
        mangles anything else when loading. The keys "point" and "setting" are taken.
        """
        return self.state[self.param_groups[0]["params"][0]]

    @property
    def options(self) -> dict[str, Any]:
        """The one parameter group: ``l2``, and whatever ``add_options`` was given."""
        return self.param_groups[0]

    def add_options(self, **options: float | None) -> None:
        """Keep a subclass's ``options`` where they are saved and users can change them."""
        self.defaults.update(options)
        self.options.update(options)

    @property
    def scaled_l2(self) -> float:
        """The weight of the penalty, in scaled units."""
        return float(self.options["l2"] / self.target.scale)

    def measure(self, theta: Factors, residual: Residual | None = None) -> Point:
        """``theta`` with its losses. That takes a pass, unless its ``residual`` is given."""
        residual = self.sweep(theta) if residual is None else residual
        penalty = 0.0
        if self.scaled_l2:
            factors = theta[:1] if self._symmetric or self._shards.index else theta[:2]
            penalty = self.scaled_l2 * self._shards.total(sum(map(squared_norm, factors)))
        return Point.from_list([*theta, *residual[:2], penalty, residual.squared_error])

    # What a loop drives a solver with.

    def points(self, theta: Factors) -> Iterator[Point]:
        """Start afresh at ``theta``; yield that point, then the one after each step, without end.

        The model stays as it is, so that a loop can ``write`` only the best point into it.
        """
        self.free = self._read_free()
        with exact_arithmetic(self.target.device):
            point = self._restart(theta)
        while True:
            yield point
            with exact_arithmetic(self.target.device):
                point = self._next(point)

    def write(self, theta: Factors) -> None:
        """Put the free parts of ``theta`` into the model, in the units of X."""
        model, scale = self.model, self.target.scale
        (W, H), model.l2 = model._factors(), float(self.options["l2"])
        with torch.inference_mode(W.is_inference()), torch.no_grad():
            if self.free.W:
                W.copy_(theta.W * scale**0.5)
            if (self.free.H or self._shards.index) and not self._symmetric:
                H.copy_(theta.H * scale**0.5)
            if self.free.offset:
                model.offset.fill_(theta.offset * scale)
            if isinstance(model, SymmetricReLUNMD) and model.diagonal is not None:
                model.diagonal.copy_(self.target.symmetric_parts.diagonal * scale)

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("model", "target", "free")}
        return {**super().__getstate__(), **kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_present_names(state))
        self._aim_at(self.target)

    def _aim_at(self, target: Target) -> None:
        self.sweep, self.target = self.model._residual_pass(target), target
        self._as_given = self.model._objective
        self._objective = self._as_given.scaled_for(target)
        vars(self).pop("_sampled", None)

    @cached_property
    def _sampled(self) -> SampledPass | None:
        if not is_worth_sampling(self.target):
            return None
        diagonal = getattr(self.model, "diagonal", None) is None
        return SampledPass(self.target, self._objective, diagonal)

    def _judge(self, theta: Factors) -> Point:
        """``measure``; but an estimate where a pass would cost far more than X's nonzeros do."""
        target = self.target
        if theta.offset <= 0 and not self._shards.any(bool(theta.W.any())):
            if not target.nnz or getattr(self.model, "diagonal", None) is not None:
                return self.measure(theta, self.sweep(theta._flat()))
            nothing = self._objective.loss_of_nothing(target)
            sums = nothing, nothing, 0.0, target.scaled_norm**2
            return self.measure(theta, Residual._of(sums, theta.W[:0], theta.W[:0]))
        if self._sampled is None:
            return self.measure(theta)
        point = self.measure(theta, self._sampled.estimate(theta))
        point._is_estimate = True
        return point

    def _check_objective(self, target: Target) -> None:
        name, objective = type(self).__name__, self.model._objective
        if objective.link.ceiling is not None and not self.takes_ceiling:
            raise ValueError(
                f"{name} cannot fit a model with a ceiling; drop the ceiling, or use ScaledLBFGS "
                '(solver="auto"), BCD or EBCD.'
            )
        if not self.takes_losses and not objective.is_squares_on(target):
            raise ValueError(
                f'{name} fits only loss="squared", with no weights and no zero_weight; for those, '
                'use ScaledLBFGS (solver="auto").'
            )

    @property
    def _shards(self) -> Shards:
        return self.target.shards

    @property
    def _symmetric(self) -> bool:
        return isinstance(self.model, SymmetricReLUNMD)

    @property
    def _progress(self) -> _Progress:
        return cast(_Progress, self.memory)

    @property
    def _point(self) -> Point:
        return Point.from_list(self._progress["point"])

    def _follow_model(self) -> Point:
        """Start afresh unless the model, its frozen parts and the options are as we left them."""
        self.free = self._read_free()
        W = self.model._factors()[0]
        if (W.dtype, W.device) != (self.target.dtype, self.target.device):
            raise ValueError(
                f"The model is now {W.dtype} on {W.device}, but the solver was made for "
                f"{self.target.dtype} on {self.target.device}; call solver.set_target(X) again."
            )
        if self.model._objective != self._as_given:
            self.set_target(self.target)
        same = self._progress.get("setting") == self._setting() and self._holds(self._point.theta)
        if not self._shards.any(not same):
            return self._point
        W, H, offset = self.model._scaled(self.target)
        # As under DDP, the first process's H counts, however the others drew theirs.
        return self._restart(Factors(W, self._shards.first(H), self._shards.each(offset)[0]))

    def _restart(self, theta: Factors) -> Point:
        self.memory.clear()
        point = self._guarded(partial(self.start, theta))
        self._progress["setting"] = self._setting()
        return point

    def _next(self, point: Point) -> Point:
        return self._guarded(partial(self.advance, point)) if any(self.free) else point

    def _guarded(self, move: Callable[[], Point]) -> Point:
        """Make a move and keep its point; if it fails or is interrupted, keep no half state."""
        try:
            point = move()
            if not math.isfinite(point.latent_objective):
                raise FloatingPointError(
                    f"{type(self).__name__} met a loss that is not finite, and left the model as "
                    "it was. Its factors may hold NaN or be far out of scale with X; "
                    "decompose(X, rank, max_iter=0).model is a sound start."
                )
        except BaseException:
            self.memory.clear()
            raise
        self._progress["point"] = point.as_list()
        return point

    def _holds(self, theta: Factors) -> bool:
        """Whether the model is what ``write(theta)`` would make it."""
        W, H, offset = theta.rescaled(self.target.scale)
        held = *self.model._factors(), self.model.offset
        pairs = list(zip((W, H, W.new_full((), offset)), held, strict=True))
        if any(a.shape != b.shape for a, b in pairs):
            return False
        return bool(torch.stack([(a == b).all() for a, b in pairs]).all())  # one wait for a device

    def _read_free(self) -> Free:
        W, H = self.model._factors()
        offset = self.model.offset
        free_offset = isinstance(offset, nn.Parameter) and offset.requires_grad
        if free_offset and not self.learns_offset:
            raise ValueError(
                f"{type(self).__name__} cannot learn the offset; fix it at a number, or use "
                "ScaledLBFGS, BCD or EBCD."
            )
        return Free(W.requires_grad, (W if self._symmetric else H).requires_grad, free_offset)

    def _setting(self) -> list[float]:
        return [*self.free, self.options["l2"]]

    def _identity(self) -> dict[str, Any]:
        model = self.model
        link, loss, zero_weight = model._objective
        return {
            "solver": type(self).__name__,
            "model": type(model).__name__,
            "shape": list(model.shape),
            "rank": model.rank,
            "ceiling": link.ceiling,
            "loss": None if (loss, zero_weight) == (SQUARED, 1) else [described(loss), zero_weight],
        }

    def _fingerprint(self) -> list[float]:
        """Numbers that tell this target from another, since the state caches its residual."""
        target = self.target
        stored = [target.nonzeros] + ([] if target.mask is None else [target.mask.entries])
        if (weights := target.nonzeros.weights) is not None:
            stored.append(target.nonzeros._replace(values=weights))
        sums = [entries.checksum() for entries in stored]
        return [target.scale, target.nnz, torch.finfo(target.dtype).bits, sums[0], sum(sums[1:])]


add_former_names(Solver)

"""Adam on small batches of whitened inputs, with the gradients written out."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional
from torch.optim import Optimizer

from ... import checks
from ...linalg import exact_arithmetic
from ...models.activations import ActivationNMD
from ...target import WORKING_DTYPES
from .sample import RowSample
from .whitening import WhitenedLayer

STEPS = 16
_UPDATES_PER_STEP, _BATCH, _WARM_UP, _LAST_RATE = 25, 256, 10, 0.01
_MOMENTUM, _MEMORY = 0.9, 0.98
# At first an activation that is stuck below zero keeps this share of its gradient.
_LEAK = 0.6
# Logits for each standard deviation of a unit's input, at the start.
_SHARPNESS = 4.0


class WhitenedAdam(Optimizer):
    """Fits max(0, AUV + b) to a layer's activations X = max(0, A·weightᵀ + bias), in place.

    A model that is all zero is first set to the calibrated SVD: the best fit to the layer's
    outputs before the ReLU, with each unit weighed by how often it fires. A parameter with
    ``requires_grad=False`` stays as it is.

    Args:
        model: A float32 or float64 model; the solver works in its dtype and on its device.
        weight: The layer's (units, in_features) weight.
        bias: The layer's bias, or None.
        inputs: A tensor (..., in_features), or a stream of them, which is read once. A random
            sample of at most 16,384 rows is kept.
        importance: A factor for each unit's error, such as the norm of its outgoing weights.
        loss: "true" is the squared error of the activations. "support" is a logistic loss on
            which units fire, each weighed by its activation; it makes ``model.latent`` a score
            by which to pick units.
        steps: The rate falls over this many steps, of 25 small batches each.
        lr: The first rate, as a share of the size of the factors' entries.
        seed: Draws the sample and its batches, without touching torch's global generator.
    """

    def __init__(
        self,
        model: ActivationNMD,
        weight: Tensor,
        bias: Tensor | None,
        inputs: Tensor | Iterable[Tensor],
        *,
        importance: Tensor | None = None,
        loss: Literal["true", "support"] = "true",
        steps: int = STEPS,
        lr: float = 0.04,
        seed: int = 0,
    ) -> None:
        if not isinstance(model, ActivationNMD) or model.U.dtype not in WORKING_DTYPES:
            raise TypeError("WhitenedAdam fits an ActivationNMD in float32 or float64.")
        if loss not in ("true", "support"):
            raise ValueError(f'loss must be "true" or "support", but is {loss!r}.')
        options = {
            "lr": checks.real_number(lr, "lr", 0, strict=True),
            "steps": checks.whole_number(steps, "steps", 1),
            "seed": checks.whole_number(seed, "seed", 0, 2**32),
        }
        super().__init__([{"params": [model.U, model.V, model.bias]}], options)
        (d, rank), m = model.U.shape, len(model.bias)
        A = RowSample.of(inputs, seed).rows()
        with exact_arithmetic(model.U.device):
            A = _checked(A, "inputs", (len(A), d), model.U)
            weight = _checked(weight, "weight", (m, d), model.U)
            bias = A.new_zeros(m) if bias is None else _checked(bias, "bias", (m,), A)
            layer = self._layer = WhitenedLayer.of(A, weight, bias, seed)
            worth = layer.spread
            if importance is not None:
                worth = worth * _checked(importance, "importance", (m,), A).abs()
            self._worth = worth / worth.max() if worth.any() else torch.ones_like(worth)
            self._X = torch.addmm(layer.offset, layer.inputs, layer.weight).relu_()
            self._finds_support = loss == "support"
            if self._finds_support:  # so that those that fire weigh as much as all units do
                self._X *= self._worth
                self._X /= float(self._X.mean()) or 1.0
            if not (model.U.any() or model.V.any()):
                firing = (self._X.count_nonzero(0) + 1) / len(self._X)
                U = layer.leading_directions(self._worth * firing.sqrt(), rank)
                self._write(U, U.T @ layer.weight, layer.offset)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # Not the inherited method, whose first call spends seconds importing torch's compiler.
        if self.param_groups:
            raise ValueError("A solver fits one model and has one parameter group.")
        self.param_groups.append(self.defaults | param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and write the result into the model.

        Returns:
            The mean loss of an entry in the step's last batch, as a float64 scalar on the CPU. A
            ``closure`` is called first, and its value returned instead.
        """
        with torch.enable_grad():
            outcome = None if closure is None else closure()
        options, device = self.param_groups[0], self._X.device
        with exact_arithmetic(device):
            factors = self._read()
            # On a copy, so that an interrupted step leaves no half state.
            state = copy.deepcopy(self.state[options["params"][0]]) or {
                "updates": 0,
                "means": [torch.zeros_like(own) for own in factors],
                "squares": [torch.zeros_like(own) for own in factors],
            }
            generator = torch.Generator().manual_seed(options["seed"] + state["updates"])
            shape = _UPDATES_PER_STEP, _BATCH
            for rows in torch.randint(len(self._X), shape, generator=generator, device="cpu"):
                self._update(factors, rows.to(device), state)
            loss = self._loss(factors, rows.to(device))
            if not math.isfinite(loss):
                raise FloatingPointError(
                    "WhitenedAdam met a loss that is not finite, and left the model as it was; "
                    "lower lr, or start from a new model."
                )
            self._write(*factors)
            self.state[options["params"][0]] = state
        return torch.tensor(loss, dtype=torch.float64, device="cpu") if outcome is None else outcome

    def __getstate__(self) -> dict[str, Any]:
        own = ("_layer", "_worth", "_X", "_finds_support")
        return super().__getstate__() | {name: getattr(self, name) for name in own}

    def _update(self, factors: list[Tensor], rows: Tensor, state: dict[str, Any]) -> None:
        options, (U, V, b) = self.param_groups[0], factors
        left = max(_LAST_RATE, 1 - state["updates"] / (options["steps"] * _UPDATES_PER_STEP))
        count = state["updates"] = state["updates"] + 1
        A, X = self._layer.inputs.index_select(0, rows), self._X.index_select(0, rows)
        thin = A @ U
        theta = torch.addmm(b, thin, V)
        if self._finds_support:
            E, weighted = theta.mul_(_SHARPNESS).sigmoid_().addcmul_(theta, X).sub_(X), V
        else:
            E = theta.relu().sub_(X).mul_(theta.sign_().clamp_(min=_LEAK * left))
            # Adam ignores the scale of each entry's gradient, so only U's needs the weights.
            weighted = V * self._worth.square()
        gradients = A.T @ (E @ weighted.T), thin.T @ E, E.sum(0)
        rate = options["lr"] * left * min(1, count / _WARM_UP)
        rate *= (1 - _MEMORY**count) ** 0.5 / (1 - _MOMENTUM**count)
        sizes = len(U) ** -0.5, len(V) ** -0.5, 1.0
        for i, parameter in enumerate(options["params"]):
            if parameter.requires_grad:
                mean = state["means"][i].lerp_(gradients[i], 1 - _MOMENTUM)
                square = state["squares"][i].lerp_(gradients[i].square(), 1 - _MEMORY)
                factors[i].addcdiv_(mean, square.sqrt().add_(1e-12), value=-rate * sizes[i])

    def _loss(self, factors: list[Tensor], rows: Tensor) -> float:
        (U, V, b), X = factors, self._X[rows]
        theta = torch.addmm(b, self._layer.inputs[rows] @ U, V)
        if self._finds_support:
            logits = _SHARPNESS * theta
            return float((functional.softplus(logits) + X * functional.softplus(-logits)).mean())
        return float(((theta.relu() - X) * self._worth).square().mean())

    @property
    def _output_scale(self) -> Tensor | float:
        return _SHARPNESS if self._finds_support else self._layer.spread

    def _read(self) -> list[Tensor]:
        """The model's factors, in whitened coordinates."""
        (U, V, b), layer, scale = self.param_groups[0]["params"], self._layer, self._output_scale
        return [layer.root.T @ U, V / scale, (b + layer.mean @ U @ V) / scale]

    def _write(self, U: Tensor, V: Tensor, b: Tensor) -> None:
        layer, scale = self._layer, self._output_scale
        U, V = torch.linalg.solve_triangular(layer.root.T, U, upper=True), V * scale
        values = U, V, b * scale - layer.mean @ U @ V
        for parameter, value in zip(self.param_groups[0]["params"], values, strict=True):
            if parameter.requires_grad:
                with torch.inference_mode(parameter.is_inference()), torch.no_grad():
                    parameter.copy_(value)


def _checked(value: Tensor, name: str, shape: tuple[int, ...], like: Tensor) -> Tensor:
    if not isinstance(value, Tensor) or value.shape != shape:
        found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(f"For this model, {name} must be a {shape} tensor, but is {found}.")
    if not value.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity; only finite numbers can be fitted.")
    return value.detach().to(like)

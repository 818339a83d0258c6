"""The layers on either side of a gated ReLU. Both are ``nn.Linear``, with their own weights."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ... import native
from ...linalg import without_autocast
from ...native import gating as kernel

# The output of a unit that is not picked. Unlike 0, it still does not fire when an adapter such as
# LoRA adds to it, so that merging the adapter changes nothing.
CLOSED = -8192.0
# Beyond this many tokens dense products may be the faster, but for float32 on x86.
_MOST_TOKENS = 64
# A score this small, beside the largest, could change its sign by rounding.
_CLOSE_CALL = 1e-5
# The relative change of a weight at which its predictor is out of date.
_MOST_DRIFT = 0.25
_PLAIN = Tensor, nn.Parameter


class Predictor(nn.Module):
    """Picks the units whose score, x·downᵀ·upᵀ + offset, is above 0. A new one picks all.

    ``sketch`` is a product with the weight that it was fitted to, by which a change is noticed.
    """

    down: Tensor
    up: Tensor
    offset: Tensor
    sketch: Tensor

    def __init__(self, weight: Tensor, rank: int) -> None:
        super().__init__()
        units, inputs = weight.shape
        self.register_buffer("down", weight.new_zeros(rank, inputs))
        self.register_buffer("up", weight.new_zeros(units, rank))
        self.register_buffer("offset", weight.new_ones(units))
        self.register_buffer("sketch", weight.new_zeros(units))
        self._last_seen: tuple[int, int] | None = None
        self._warned = False
        # nn.TransformerEncoderLayer runs fused, without calling its layers, unless it finds a hook.
        self.register_forward_pre_hook(_keep_off_fused_path)

    def scores(self, x: Tensor, precise: bool = True) -> Tensor:
        """With 64 bits the size of a batch, and so the order of a sum, does not change a sign."""
        dtype = torch.float64 if precise and self.up.is_cpu else torch.float32
        with without_autocast(self.up.device):
            thin = functional.linear(x.detach().to(dtype), self.down.to(dtype))
            return functional.linear(thin, self.up.to(dtype), self.offset.to(dtype))

    def forward(self, x: Tensor) -> Tensor:
        """The scores, by the method around which accelerate brings offloaded buffers back."""
        return self.scores(x)

    def picks(self, token: Tensor) -> Tensor:
        """The indices of one token's units. NaN picks, and so reaches the output."""
        scores = self.scores(token.flatten(), precise=False)
        if scores.is_cpu:
            least, most = map(float, scores.abs().aminmax())
            scores = self.scores(token.flatten()) if least < _CLOSE_CALL * most else scores
        return (~(scores <= 0)).nonzero()[:, 0]

    def check_weight(self, weight: Tensor) -> None:
        """Warn once if the weight is no longer the one that was fitted."""
        seen = weight.data_ptr(), 0 if weight.is_inference() else weight._version
        if seen == self._last_seen or self._warned:
            return
        self._last_seen, fitted = seen, self.sketch.float()
        if (sketch_of(weight).float() - fitted).norm() > _MOST_DRIFT * fitted.norm() > 0:
            self._warned = True
            warnings.warn(
                "A gated layer's weight has changed much since its gate was fitted, so the gate "
                "may miss units that fire. Call nn.gate again, or nn.decompress.",
                RuntimeWarning,
                stacklevel=2,
            )

    def extra_repr(self) -> str:
        return f"rank={len(self.down)}"


class GatedLinear(nn.Linear):
    """Computes the units that its predictor picks; the others give a large negative number."""

    predictor: Predictor

    def forward(self, input: Tensor) -> Tensor:
        weight, bias, predictor = self.weight, self.bias, self.predictor
        if isinstance(input, Tensor) and input.is_nested:
            return _on_nested(self, input)
        held: Any = predictor._buffers  # as attributes they would cost microseconds
        if is_eager(input, weight) and not held["up"].is_meta:
            predictor.check_weight(weight)
            if library := _library_for(input, weight):
                factors = held["down"], held["up"], held["offset"]
                output = kernel.gated_linear(library, input, weight, bias, factors, CLOSED)
                if output is not None:
                    return _with_gradient(output, input, weight, bias, gated=True)
            if _is_one_token(input, weight):
                picked = predictor.picks(input)
                picked_bias = None if bias is None else bias.index_select(0, picked)
                values = functional.linear(input, weight.index_select(0, picked), picked_bias)
                output = values.new_full((*input.shape[:-1], len(weight)), CLOSED)
                return output.index_copy_(-1, picked, values)
        output = functional.linear(input, weight, bias)
        return torch.where(predictor.forward(input) <= 0, CLOSED, output)


class SparseInputLinear(nn.Linear):
    """Reads only the columns of its weight whose input is not zero; each column is contiguous."""

    def forward(self, input: Tensor) -> Tensor:
        weight, bias = self.weight, self.bias
        if is_eager(input, weight) and not input.is_nested:
            if library := _library_for(input, weight):
                output = kernel.sparse_input_linear(library, input, weight, bias)
                if output is not None:
                    return _with_gradient(output, input, weight, bias, gated=False)
            # The gradient of an input is not zero where the input is.
            if _is_one_token(input, weight) and not input.requires_grad:
                fired = input.flatten().nonzero()[:, 0]
                columns = weight.T.index_select(0, fired).T
                return functional.linear(input.index_select(-1, fired), columns, bias)
        return functional.linear(input, weight, bias)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        lay_out(self.weight, by_column=True)  # assign=True brings a layout of its own


class _LinearGradient(torch.autograd.Function):
    """Gives what the kernel has computed the gradient of a linear layer."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, outputs: list[Tensor], gated: bool
    ) -> Tensor:
        # It comes in a list, since autograd would hand back a mere view of an input.
        ctx.save_for_backward(x, weight, outputs[0] != CLOSED if gated else None)
        return outputs[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight, picked), needed = ctx.saved_tensors, ctx.needs_input_grad
        gradient = gradient if picked is None else gradient.where(picked, 0)
        rows = gradient.reshape(-1, len(weight))
        return (
            gradient @ weight if needed[0] else None,
            rows.T @ x.reshape(len(rows), -1) if needed[1] else None,
            rows.sum(0) if needed[2] else None,
            None,
            None,
        )


def _with_gradient(
    output: Tensor, x: Tensor, weight: Tensor, bias: Tensor | None, gated: bool
) -> Tensor:
    if torch.is_grad_enabled():
        output = _LinearGradient.apply(x, weight, bias, [output], gated)  # type: ignore[no-untyped-call]
    return output


def lay_out(weight: Tensor, by_column: bool) -> None:
    """Reorder a parameter's memory, and its gradient's. It stays the same object."""
    with torch.inference_mode(weight.is_inference()):
        for tensor in (weight,) if weight.grad is None else (weight, weight.grad):
            tensor.data = tensor.data.T.contiguous().T if by_column else tensor.data.contiguous()


def sketch_of(weight: Tensor) -> Tensor:
    inputs = weight.shape[1]
    probe = torch.arange(inputs, device=weight.device, dtype=torch.float32).square().cos()
    with without_autocast(weight.device):
        return weight.detach().mv((probe / inputs**0.5).to(weight.dtype))


def _keep_off_fused_path(*_: object) -> None:
    """Its presence is all that counts."""


def is_eager(x: Tensor, weight: Tensor) -> bool:
    """Whether values may be looked at: nothing is tracing, compiling or transforming this call."""
    return not (
        torch.compiler.is_compiling()
        or type(x) not in _PLAIN
        or type(weight) not in _PLAIN
        or weight.is_meta
        or torch._C._get_tracing_state()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
    )


def _library_for(x: Tensor, weight: Tensor) -> native.Library | None:
    """The C kernel, if it is the faster here."""
    plain = x.is_cpu and x.layout == torch.strided and x.ndim and x.numel()
    if not plain or torch.is_autocast_enabled("cpu"):
        return None
    library = native.library()
    if library is None or (library.instructions and x.dtype == torch.float32):
        return library
    return library if x.numel() <= _MOST_TOKENS * weight.shape[1] else None


def _is_one_token(x: Tensor, weight: Tensor) -> bool:
    return x.layout == torch.strided and x.shape[-1:] == (x.numel(),) == weight.shape[1:]


def _on_nested(layer: GatedLinear, x: Any) -> Tensor:
    """nn.TransformerEncoder drops padding by nesting its input."""
    if x.layout == torch.jagged:
        values = layer.forward(x.values())
        return torch.nested.nested_tensor_from_jagged(values, x.offsets(), x.lengths())
    parts = x.unbind()
    output = layer.forward(torch.cat(parts))
    return torch.nested.as_nested_tensor(list(output.split([len(part) for part in parts])))

"""Learn what inputs the layers see, and how much their errors would move the network's outputs.

One pass forwards gives the Gram matrix of each layer's inputs. One pass backwards, from a random
change of the network's outputs, gives the weight of each of the layer's own outputs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils._pytree import tree_leaves

from ...linalg import exact_arithmetic, keep_freed_memory
from ...models.base import seeded_generator
from ...optim.activations import RowSample
from ...packing.metric import Usage
from ..batches import Forward, evaluating, outputs
from ..gating.flow import Feed, ReLUFlow
from ..layers.kinds import padded_input
from ..padding import Padding

_GRAM_BLOCK, _PATCH_ENTRIES, _SAMPLED_ROWS = 384, 1 << 24, 8192
_NOISE_ENTRIES, _LEAST_PROBED_ROWS, _MOST_PROBES = 1 << 21, 256, 8
_AMPLE_PROBED_ROWS, _PROBE_EVERY = 2048, 4


class Seen:
    """Sums over the real tokens, or patches, that one layer has seen."""

    def __init__(self, layer: nn.Module) -> None:
        self._layer = layer
        self._has_gram = not isinstance(layer, nn.Embedding) and getattr(layer, "groups", 1) == 1
        self._upper: Tensor | None = None
        self._rows: Tensor | None = None
        self.samples = 0
        self.feed: Feed | None = None  # if its output reaches nothing but a ReLU
        self.sample: RowSample | None = RowSample(_SAMPLED_ROWS) if self._has_gram else None
        self._squares = 0.0  # of one input, summed over the samples

    def usage(self) -> Usage | None:
        if self._upper is None or not self._upper.any():
            return None
        gram = self._upper.triu() + self._upper.triu(1).T
        return Usage(gram, self.samples, self._rows if self.importance else None)

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self._squares)

    @property
    def importance(self) -> float | None:
        """What a unit of squared error in the weight costs at the network's outputs."""
        if self._rows is None or not self.samples:
            return None
        found = float(self._rows.mean()) * self._squares / self.samples
        return found if 0 < found < math.inf else None

    def add_inputs(self, x: Tensor, real: Tensor | None) -> None:
        if isinstance(self._layer, nn.Embedding):  # its input is one among so many zeros
            self.samples += x.numel()
            self._squares += x.numel() / self._layer.num_embeddings
            return
        for rows in self._input_rows(x, real):
            rows = rows.to(torch.promote_types(rows.dtype, torch.float32))
            self.samples += len(rows)
            self._squares += float(rows.square().sum()) / rows.shape[1]
            if self.sample is not None:
                self.sample.add(rows)
            if self._has_gram:
                n = rows.shape[1]
                self._upper = rows.new_zeros(n, n) if self._upper is None else self._upper
                for top in range(0, n, _GRAM_BLOCK):
                    own = slice(top, top + _GRAM_BLOCK)
                    self._upper[own, top:].addmm_(rows[:, own].T, rows[:, top:])

    def add_gradient(self, gradient: Tensor) -> None:
        gradient = gradient.movedim(-3, -1) if isinstance(self._layer, nn.Conv2d) else gradient
        squares = gradient.float().square().reshape(-1, gradient.shape[-1]).sum(0)
        self._rows = squares if self._rows is None else self._rows + squares

    def _input_rows(self, x: Tensor, real: Tensor | None) -> Iterator[Tensor]:
        layer = self._layer
        if not isinstance(layer, nn.Conv2d):
            rows = torch.cat(x.unbind()) if x.is_nested else x.reshape(-1, x.shape[-1])
            yield rows if real is None else rows[real]
            return
        images = padded_input(layer, x[None] if x.ndim == 3 else x)
        each = math.prod((*images.shape[1:], *layer.kernel_size))
        for some in images.split(max(1, _PATCH_ENTRIES // each)):
            patches = functional.unfold(some, layer.kernel_size, layer.dilation, 0, layer.stride)
            yield patches.mT.flatten(0, 1)


def calibrate(
    net: nn.Module,
    layers: Mapping[str, nn.Module],
    calibration: Any,
    forward: Forward | None,
    after_batch: Callable[[], object] = lambda: None,
) -> dict[str, Seen]:
    """Run ``net`` in eval mode. Its parameters get no gradients."""
    keep_freed_memory()
    seen = {name: Seen(layer) for name, layer in layers.items()}
    flow = ReLUFlow({name: layers[name] for name, own in seen.items() if own.sample is not None})
    # A norm that goes on training would follow a thin layer's outputs, which differ by design.
    has_fixed_norms = not any(isinstance(m, _BatchNorm) and m.training for m in net.modules())
    with ExitStack() as undo:
        undo.enter_context(torch.inference_mode(False))
        undo.enter_context(torch.enable_grad())
        undo.enter_context(evaluating(net))
        watcher = _Watcher(undo.enter_context(Padding().watching(net)), flow)
        for name, layer in layers.items():
            hook = watcher.hook_for(seen[name])
            undo.enter_context(layer.register_forward_hook(hook, with_kwargs=True))
        undo.enter_context(flow.watching(net))
        for output in outputs(net, calibration, forward):
            flow.returned(output)
            for name in seen.keys() - (flow.rectified - flow.obstacles.keys()):
                seen[name].sample = None
            with flow.paused():
                watcher.probe(output)
            del output  # with its graph, before the next batch makes one
            torch.set_grad_enabled(watcher.probes_next())
            after_batch()
    for name, feed in flow.feeds().items():
        seen[name].feed = feed if feed.scale is None or has_fixed_norms else None
    for name, own in seen.items():
        if not own.is_finite:
            raise ValueError(f"The inputs of {name} hold NaN or infinity; check the calibration.")
    return seen


class _Watcher:
    def __init__(self, padding: Padding, flow: ReLUFlow) -> None:
        self._padding, self._flow, self._generator = padding, flow, seeded_generator(0)
        # Each layer's output is made to depend on this, so that a gradient for it passes them all.
        self._anchor = torch.zeros((), device="cpu", requires_grad=True)
        self._is_probing = False
        self._probed_rows = self._batches = 0

    def probes_next(self) -> bool:
        """The outputs' weights need far fewer samples than the Gram matrices do."""
        self._batches += 1
        return self._probed_rows < _AMPLE_PROBED_ROWS or self._batches % _PROBE_EVERY == 0

    def hook_for(self, seen: Seen) -> Callable[..., Tensor | None]:
        def hook(layer: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Tensor | None:
            x = args[0] if args else next(iter(kwargs.values()))
            has_tokens = not (isinstance(layer, nn.Conv2d) or output.is_nested)
            real = (
                self._padding.real(x if x.is_floating_point() else output) if has_tokens else None
            )
            if not self._is_probing:  # else activation checkpointing runs the layer again
                with self._flow.paused(), exact_arithmetic(x.device):
                    seen.add_inputs(x.detach(), real)
            if output.is_nested or not torch.is_grad_enabled():
                return None
            tapped: Tensor = _Tap.apply(output, self._anchor, seen, real)  # type: ignore[no-untyped-call]
            return tapped

        return hook

    def probe(self, output: object) -> None:
        logits = output.get("logits") if isinstance(output, Mapping) else None
        has_classes = isinstance(logits, Tensor) and logits.ndim > 1 and logits.shape[-1] > 1
        leaves = [logits] if has_classes else tree_leaves(output)
        found = [own for own in leaves if isinstance(own, Tensor) and own.requires_grad]
        found = [own for own in found if own.ndim and own.numel()] or found  # a loss comes last
        if not found:
            return
        rows = max(math.prod(own.shape[:-1]) for own in found)
        probes = min(-(-_LEAST_PROBED_ROWS // max(1, rows)), _MOST_PROBES)
        self._is_probing, self._probed_rows = True, self._probed_rows + rows
        try:
            for number in range(probes):
                changes = [self._change(own.detach(), has_classes, probes**-0.5) for own in found]
                is_needed_again = number + 1 < probes
                torch.autograd.grad(
                    found, self._anchor, changes, is_needed_again, allow_unused=True
                )
        except RuntimeError:  # a network need not have gradients; all layers then count alike
            pass
        finally:
            self._is_probing = False

    def _change(self, output: Tensor, has_classes: bool, weight: float) -> Tensor:
        """Random; its covariance is the Hessian of the KL divergence, or of the relative error."""
        rows = output.reshape(-1, output.shape[-1] if output.ndim else 1)
        change = torch.empty_like(rows)
        with exact_arithmetic(output.device):
            size = 1.0 if has_classes else float(rows.float().norm()) / len(rows) ** 0.5 or 1.0
            # A few rows of noise serve for all, since each row has a sign of its own.
            noise = self._signs(
                min(len(rows), max(1, _NOISE_ENTRIES // rows.shape[1])), rows.shape[1], rows
            )
            for own, out in zip(rows.split(len(noise)), change.split(len(noise)), strict=True):
                drawn = noise[: len(own)] * self._signs(len(own), 1, rows).mul_(weight / size)
                if has_classes:
                    chances = own.float().softmax(1)
                    drawn.mul_(chances.sqrt())
                    drawn.addcmul_(chances, drawn.sum(1, keepdim=True), value=-1)
                out.copy_(drawn)
        return change.view(output.shape)

    def _signs(self, rows: int, columns: int, like: Tensor) -> Tensor:
        drawn = torch.randint(2, (rows, columns), generator=self._generator, device="cpu")
        return drawn.to(like.device, torch.float32) * 2 - 1


class _Tap(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, output: Tensor, anchor: Tensor, seen: Seen, real: Tensor | None
    ) -> Tensor:
        ctx.seen, ctx.real = seen, real
        return output.clone()  # what follows may change it in place

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.real is not None:
            gradient = gradient * ctx.real.view(*gradient.shape[:-1], 1)
        ctx.seen.add_gradient(gradient)
        return gradient, torch.zeros((), device="cpu"), None, None

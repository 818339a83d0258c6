"""Learn what inputs the layers see, and how much their errors would move the network's outputs.

One pass forwards gives the Gram matrix of each layer's inputs. One pass backwards, from a random
change of the network's outputs, gives the weight of each of the layer's own outputs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils._pytree import tree_leaves

from ...linalg import exact_arithmetic, keep_freed_memory, widened
from ...models.base import seeded_generator
from ...optim.activations import RowSample
from ...packing.calibrated import Usage
from ..gating.flow import Feed, ReLUFlow
from ..layers.scaled import is_scaled
from ..layers.weights import weight_matrix
from ..trace import Call, Forward, LayerInputs, Listener, real_tokens
from ..trace.calibration import not_finite, run_calibration, shape_noise

_GRAM_BLOCK, _SAMPLED_ROWS = 384, 8192
_NOISE_ENTRIES, _LEAST_PROBED_ROWS, _MOST_PROBES = 1 << 21, 256, 8
_AMPLE_PROBED_ROWS, _PROBE_EVERY = 2048, 4


class Seen:
    """Sums over the real tokens, or patches, that one layer has seen."""

    def __init__(self, layer: nn.Module) -> None:
        self.layer = layer
        self.has_gram = not isinstance(layer, nn.Embedding) and getattr(layer, "groups", 1) == 1
        self._upper: Tensor | None = None
        self._rows: Tensor | None = None
        self.samples = 0
        self.feed: Feed | None = None  # if its output reaches nothing but a ReLU
        self.sample: RowSample | None = None  # of its inputs, in that case
        self._squares = 0.0  # of one input, summed over the samples
        self.gain: float | None = None  # by which a scaled embedding multiplies its rows' squares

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
        found = float(self._rows.mean()) * (self.gain or 1) * self._squares / self.samples
        return found if 0 < found < math.inf else None

    def add_inputs(self, rows: Tensor) -> None:
        self.samples += len(rows)
        if isinstance(self.layer, nn.Embedding):  # its input is one among so many zeros
            self._squares += len(rows) / self.layer.num_embeddings
            return
        rows, n = widened(rows), rows.shape[1]
        self._squares += float(rows.square().sum()) / n
        if self.has_gram:
            self._upper = rows.new_zeros(n, n) if self._upper is None else self._upper
            for top in range(0, n, _GRAM_BLOCK):
                block = slice(top, top + _GRAM_BLOCK)
                self._upper[block, top:].addmm_(rows[:, block].T, rows[:, top:])

    def add_gradient(self, real: Tensor | None, gradient: Tensor) -> Tensor:
        """Gives what goes on backwards: that of the real tokens."""
        if real is not None:
            gradient = gradient * real.view(*gradient.shape[:-1], 1)
        by_unit = gradient.movedim(-3, -1) if isinstance(self.layer, nn.Conv2d) else gradient
        squares = by_unit.reshape(-1, by_unit.shape[-1]).float().square().sum(0)
        self._rows = squares if self._rows is None else self._rows + squares
        return gradient


def joint_usage(seen: Sequence[Seen]) -> Usage | None:
    """For layers that share a weight. Each counts as much as its errors move the outputs."""
    if len(seen) == 1:
        return seen[0].usage()
    is_measured = all(one.importance for one in seen if one.samples)
    shares = [((one.importance or 0) if is_measured else bool(one.samples)) for one in seen]
    usages = [(share, u) for share, one in zip(shares, seen, strict=True) if (u := one.usage())]
    if not usages:
        return None
    gram = sum(share / sum(shares) / u.gram.diagonal().mean() * u.gram for share, u in usages)
    assert isinstance(gram, Tensor)
    gram.diagonal().add_(1 - gram.diagonal().mean())  # to an embedding, all columns count alike
    rows = [share * u.rows / u.rows.mean() for share, u in usages if u.rows is not None]
    return Usage(gram, sum(u.samples for _, u in usages), sum(rows[1:], rows[0]) if rows else None)


def calibrate(
    net: nn.Module,
    layers: Mapping[str, nn.Module],
    calibration: Any,
    forward: Forward | None,
    after_batch: Callable[[], object] = lambda: None,
    may_be_thin: Container[str] = (),
) -> dict[str, Seen]:
    """Run ``net`` in eval mode. Its parameters get no gradients."""
    keep_freed_memory()
    seen = {name: Seen(layer) for name, layer in layers.items()}
    followed = {n: layers[n] for n in layers if seen[n].has_gram and n in may_be_thin}
    flow = ReLUFlow(net, followed, _SAMPLED_ROWS)
    prober = _Prober(seen)

    def take(name: str, rows: Tensor) -> None:
        seen[name].add_inputs(rows)
        flow.sample(name, rows)

    def finish(output: object) -> None:
        prober.probe(output)
        after_batch()

    listeners = LayerInputs(layers, take), prober, flow
    run_calibration(
        net, calibration, forward, layers.values(), listeners, prober.probes_next, finish
    )
    for name in layers:
        if not seen[name].is_finite:
            raise not_finite(name)
    # A norm that goes on training would follow a thin layer's outputs, which differ by design.
    has_fixed_norms = not any(isinstance(m, _BatchNorm) and m.training for m in net.modules())
    for name, feed in flow.feeds().items():
        if flow.samples[name].seen and (feed.scale is None or has_fixed_norms):
            seen[name].feed, seen[name].sample = feed, flow.samples[name]
    return seen


class _Prober(Listener):
    """Sends random changes of the network's outputs back through the layers."""

    def __init__(self, seen: Mapping[str, Seen]) -> None:
        self._seen, self._generator = seen, seeded_generator(0)
        # Each layer's output is made to depend on this, so that a gradient for it passes them all.
        with torch.inference_mode(False):
            self._anchor = torch.zeros((), device="cpu", requires_grad=True)
        self._probed_rows = self._batches = 0

    def probes_next(self) -> bool:
        """The outputs' weights need far fewer samples than the Gram matrices do."""
        is_due, self._batches = self._batches % _PROBE_EVERY == 0, self._batches + 1
        return is_due or self._probed_rows < _AMPLE_PROBED_ROWS

    def returned(self, call: Call, output: Any) -> Tensor | None:
        if not call.is_of(self._seen) or not torch.is_grad_enabled():
            return None
        tokens = call.input if call.input.is_floating_point() else output
        real = None if isinstance(call.module, nn.Conv2d) else real_tokens(call, tokens)
        if is_scaled((seen := self._seen[call.name]).layer) and not seen.gain and output.numel():
            sizes = (
                t.float().square().mean() for t in (output.detach(), weight_matrix(seen.layer))
            )
            seen.gain = float(next(sizes) / next(sizes))
        return self._tapped(seen, real, output)

    def _tapped(self, seen: Seen, real: Tensor | None, output: Tensor) -> Tensor:
        if output.is_nested or output.layout != torch.strided:
            return output
        tapped = output + self._anchor
        tapped.register_hook(partial(seen.add_gradient, real))
        return tapped

    def probe(self, output: object) -> None:
        logits = output.get("logits") if isinstance(output, Mapping) else None
        has_classes = isinstance(logits, Tensor) and logits.ndim > 1 and logits.shape[-1] > 1
        leaves = [logits] if has_classes else tree_leaves(output)
        found = [leaf for leaf in leaves if isinstance(leaf, Tensor) and leaf.requires_grad]
        found = [leaf for leaf in found if leaf.numel()]
        found = [leaf for leaf in found if leaf.ndim] or found  # a loss comes last
        if not found:
            return
        rows = max(math.prod(leaf.shape[:-1]) for leaf in found)
        probes = min(-(-_LEAST_PROBED_ROWS // max(1, rows)), _MOST_PROBES)
        self._probed_rows += rows
        # A network need not have gradients; all layers then count alike.
        with suppress(RuntimeError), ExitStack() as hooks:
            for seen in self._seen.values():  # checkpointing must build the same graph again
                again = seen.layer.register_forward_hook(
                    lambda _, __, output, seen=seen: self._tapped(seen, None, output)
                )
                hooks.enter_context(again)
            for number in range(probes):
                changes = [self._change(leaf.detach(), has_classes, probes**-0.5) for leaf in found]
                is_needed_again = number + 1 < probes
                torch.autograd.grad(
                    found, self._anchor, changes, is_needed_again, allow_unused=True
                )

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
            for some, out in zip(rows.split(len(noise)), change.split(len(noise)), strict=True):
                drawn = noise[: len(some)] * self._signs(len(some), 1, rows).mul_(weight / size)
                if has_classes:
                    shape_noise(drawn, some)
                out.copy_(drawn)
        return change.view(output.shape)

    def _signs(self, rows: int, columns: int, like: Tensor) -> Tensor:
        drawn = torch.randint(2, (rows, columns), generator=self._generator, device="cpu")
        return drawn.to(like.device, torch.float32) * 2 - 1

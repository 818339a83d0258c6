"""Capture attention maps and ReLU activations, and keep them packed."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from ... import checks
from ...models import PackedMatrix
from ...packing import pack
from ..selectors import Selection, matching, read_selection

Item = TypeVar("Item")


class Recordings:
    """Packed matrices, read back by step, layer and head."""

    def __init__(self, layers: Selection | None, nbytes: int, samples: int, effort: float) -> None:
        self._selectors = None if layers is None else read_selection(layers, "layers")
        self._nbytes = checks.whole_number(nbytes, "nbytes", 8)
        self._samples = checks.whole_number(samples, "samples", 1)
        self._effort = checks.real_number(effort, "effort", 0)
        self._records: dict[int, dict[str, list[list[PackedMatrix]]]] = {}

    @property
    def steps(self) -> list[int]:
        """The steps that were recorded."""
        return list(self._records)

    @property
    def layers(self) -> list[str]:
        """The names of the recorded layers, in the order in which they ran."""
        return list({name: None for layers in self._records.values() for name in layers})

    @property
    def nbytes(self) -> int:
        """The bytes of all that is recorded."""
        samples = (own for layers in self._records.values() for own in layers.values())
        return sum(head.nbytes for own in samples for heads in own for head in heads)

    def get(
        self, step: int, layer: str | int, head: int | None = None, *, sample: int = 0
    ) -> Tensor:
        """One head's (queries, keys) map, or all heads' stacked. An activation is one head.

        ``layer`` is a name, or a position in ``layers``.
        """
        if head is None:
            return torch.stack([packed() for packed in self._heads(step, layer, sample)])
        matrix: Tensor = self.packed(step, layer, head, sample=sample)()
        return matrix

    def packed(self, step: int, layer: str | int, head: int, *, sample: int = 0) -> PackedMatrix:
        """The same as it is stored, which ``save`` takes."""
        return _pick(self._heads(step, layer, sample), head, "head")

    def _heads(self, step: int, layer: str | int, sample: int) -> list[PackedMatrix]:
        if step not in self._records:
            raise KeyError(f"Step {step} was not recorded; these were: {self.steps}.")
        name = layer if isinstance(layer, str) else _pick(self.layers, layer, "layer")
        if name not in self._records[step]:
            raise KeyError(f"Step {step} has no {name!r}; it has {list(self._records[step])}.")
        return _pick(self._records[step][name], sample, "sample")

    def _find(self, net: nn.Module) -> dict[str, nn.Module]:
        if self._selectors is not None:
            return matching(net, self._selectors, lambda module: True, inside=False)
        found = matching(net, ["*"], _is_attention, inside=False)
        # Some models wrap the module that has the maps in another of a like name.
        return {n: m for n, m in found.items() if sum(map(_is_attention, m.modules())) == 1}

    @contextmanager
    def _watching(self, net: nn.Module, step: Any) -> Iterator[None]:
        """Record under ``step()`` whatever ``net`` computes meanwhile."""
        with ExitStack() as undo:
            for name, module in self._find(net).items():
                hook = partial(self._record, step, name)
                undo.enter_context(module.register_forward_hook(hook, with_kwargs=True))
                # Hugging Face's fused attention never forms the maps.
                config = getattr(module, "config", None)
                if config is not None and hasattr(config, "_attn_implementation"):
                    undo.callback(
                        setattr, config, "_attn_implementation", config._attn_implementation
                    )
                    config._attn_implementation = "eager"
            # So does the fast path of torch's encoder, which would hand us nested tensors.
            mha = torch.backends.mha
            undo.callback(mha.set_fastpath_enabled, mha.get_fastpath_enabled())
            mha.set_fastpath_enabled(False)
            yield

    def _record(
        self, step: Any, name: str, module: nn.Module, args: Any, kwargs: Any, output: Any
    ) -> None:
        if isinstance(module, nn.MultiheadAttention):
            maps = _multihead_maps(module, args, kwargs)
        else:
            maps = _maps_in(output, name)
        # Attention to nothing, as from a row that is all padding, is NaN in some implementations.
        maps = maps[: self._samples].detach().float()
        if not isinstance(output, Tensor):
            maps = maps.masked_fill(maps.isnan().all(-1, keepdim=True), 0)
        packed = [[self._packed(head) for head in heads] for heads in maps]
        self._records.setdefault(step(), {}).setdefault(name, []).extend(packed)

    def _packed(self, matrix: Tensor) -> PackedMatrix:
        packed = pack(matrix, self._nbytes, effort=self._effort)
        assert isinstance(packed, PackedMatrix)
        return packed.cpu()


class AttentionRecorder(Recordings):
    """A context manager that records what ``net`` computes; each call of ``net`` is a step.

    Args:
        layers: Names, patterns or classes of modules: attention (``nn.MultiheadAttention``, or a
            Hugging Face model's), or any that returns one tensor, such as a ReLU. The default is
            all attention.
        nbytes: For each head's map, or each activation matrix.
        samples: How many sequences or images of each batch to keep. A 2-D activation is one.
        effort: As in ``pack``.
    """

    def __init__(
        self,
        net: nn.Module,
        layers: Selection | None = None,
        *,
        nbytes: int = 32768,
        samples: int = 1,
        effort: float = 1.0,
    ) -> None:
        super().__init__(layers, nbytes, samples, effort)
        self._find(net)
        self._net, self._calls, self._undo = net, 0, ExitStack()

    def __enter__(self) -> Self:
        self._undo.enter_context(self._watching(self._net, lambda: self._calls))
        self._undo.enter_context(self._net.register_forward_hook(self._count_call))
        return self

    def __exit__(self, *exception: object) -> None:
        self._undo.close()

    def _count_call(self, *_: object) -> None:
        self._calls += 1


def _is_attention(module: nn.Module) -> bool:
    return isinstance(module, nn.MultiheadAttention) or type(module).__name__.endswith("Attention")


def _multihead_maps(module: nn.MultiheadAttention, args: Any, kwargs: Any) -> Tensor:
    """Run it again for its maps, without dropout: so its outputs and the generator are spared."""
    call = inspect.signature(nn.MultiheadAttention.forward).bind(module, *args, **kwargs)
    call.arguments.update(need_weights=True, average_attn_weights=False)
    training, module.training = module.training, False
    try:
        with torch.no_grad():
            maps = nn.MultiheadAttention.forward(*call.args, **call.kwargs)[1]
    finally:
        module.training = training
    assert maps is not None
    return maps if maps.ndim == 4 else maps[None]


def _maps_in(output: Any, name: str) -> Tensor:
    """(samples, heads, rows, columns)."""
    if isinstance(output, Tensor) and 2 <= output.ndim <= 4:
        return (
            output[None, None]
            if output.ndim == 2
            else output[:, None]
            if output.ndim == 3
            else output
        )
    if isinstance(output, tuple):
        for item in reversed(output[1:]):
            if isinstance(item, Tensor) and item.ndim == 4:
                return item
    raise ValueError(
        f"{name} returned neither attention maps nor a tensor of 2 to 4 dimensions. Name the "
        "attention module itself, and for a Hugging Face model pass output_attentions=True."
    )


def _pick(items: list[Item], index: int, what: str) -> Item:
    if not -len(items) <= index < len(items):
        raise IndexError(f"There is no {what} {index}; {len(items)} were recorded.")
    return items[index]

"""The experts of a mixture, which a module holds in one 3-D parameter, as a list of layers.

The module's own code runs unchanged. In the parameter's place it gets a tensor that follows its
indexing and transposing, and sends each product to the layers of the experts that take part.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ...models.storage.bits import is_traced
from ...models.storage.read_only import ReadOnly, read_only, refuse_write
from .base import NMDLayer, take_marker
from .mixing import Mixin, mixed
from .weights import matrix_outline

UNSTACKED = "unstacked"  # the child under which a module keeps its lists of experts
_LEAST_SIDE = 16  # a narrower matrix is a filter or a few vectors
_METADATA = {"size", "dim", "numel", "__len__", "element_size", "is_floating_point", "__hash__"}
_SWAPS = {"T", "mT", "t", "transpose", "swapaxes", "permute"}


class Experts(nn.ModuleList):
    """A linear layer for each matrix. If ``transposed``, the parameter had the inputs first."""

    transposed = False
    _is_used = False

    def flip(self) -> None:
        self.transposed = not self.transposed
        layer: Any
        for layer in self:
            layer.weight.data = layer.weight.data.T
            layer.out_features, layer.in_features = layer.weight.shape

    @property
    def is_packed(self) -> bool:
        return isinstance(self[0], NMDLayer)

    @property
    def marker_shape(self) -> tuple[int, ...]:
        """Of the empty tensor that ``state_dict`` has in the parameter's place."""
        return (0, 1) if self.transposed else (0,)

    def stacked(self) -> Tensor:
        weights = torch.stack([layer.weight for layer in self])  # type: ignore[misc]
        return weights.mT if self.transposed else weights

    def product(self, expert: int, x: Tensor, swapped: bool) -> Tensor:
        """x times that matrix of the parameter, or if ``swapped``, times its transpose."""
        if swapped == self.transposed and not (self._is_used or self.is_packed):
            self.flip()  # only its use tells on which side the inputs are
        vars(self)["_is_used"] = True
        layer: Any = self[expert]
        return layer(x) if swapped != self.transposed else x @ layer.weight  # type: ignore[no-any-return]


def stacks_in(net: nn.Module) -> dict[str, Experts]:
    return {name: module for name, module in net.named_modules() if isinstance(module, Experts)}


def dense_name(name: str) -> str:
    """Of a list of experts, or of anything within one, the name of the 3-D parameter."""
    owner, found, rest = f".{name}".rpartition(f".{UNSTACKED}.")
    return f"{owner}.{rest.partition('.')[0]}"[1:] if found else name


@contextmanager
def unstacked(net: nn.Module, markers: Mapping[str, Tensor] | None = None) -> Iterator[None]:
    """Meanwhile all experts are layers. Those that are dense at the end become a parameter again.

    ``markers`` may be a ``state_dict``; it says which of them are transposed.
    """
    holders = Counter(id(p) for module in net.modules() for p in module.parameters(recurse=False))
    held = net.state_dict(keep_vars=True).items() if markers else ()
    told = {id(p): markers[key].ndim > 1 for key, p in held if markers and key in markers}
    sources = {}
    try:
        for module in list(net.modules()):
            for name, parameter in list(module.named_parameters(recurse=False)):
                if holders[id(parameter)] == 1 and _holds_experts(module, name, parameter):
                    usual = bool(getattr(module, "is_transposed", False))
                    experts = _unstack(module, name, told.get(id(parameter), usual))
                    sources[experts] = parameter
        yield
    finally:
        for module in [module for module in net.modules() if isinstance(module, _WithExperts)]:
            for name, experts in list(module._lists().items()):
                if not experts.is_packed:
                    _restack(module, name, sources.get(experts))


def _holds_experts(module: nn.Module, name: str, parameter: Tensor) -> bool:
    homes = [kind.__module__ for kind in type(module).__mro__ if kind not in _ANY_MODULE]
    return (
        type(parameter) is nn.Parameter
        and parameter.ndim == 3
        and parameter.is_floating_point()
        and len(parameter) > 1
        and min(parameter.shape[1:]) >= _LEAST_SIDE
        and not name.endswith("_orig")
        and not any(home.startswith(("torch.", "torch_relunmd.")) for home in homes)
    )


def _unstack(module: Any, name: str, transposed: bool) -> Experts:
    stacked, experts = module._parameters[name], Experts()
    with torch.inference_mode(False):
        for weight in stacked.clone() if stacked.is_inference() else stacked.detach():
            layer = nn.Linear(weight.shape[1], len(weight), bias=False, device="meta")
            layer.weight = nn.Parameter(weight, stacked.requires_grad)
            experts.append(layer)
        if transposed:
            experts.flip()
    if not isinstance(module, _WithExperts):
        module.__class__ = mixed(_WithExperts, module.__class__)
        module._modules[UNSTACKED] = nn.Module().train(module.training)
    module._parameters[name], module._lists()[name] = None, experts.train(module.training)
    return experts


def _restack(module: Any, name: str, source: Tensor | None) -> None:
    experts = module._lists().pop(name)
    if source is None:
        with torch.inference_mode(False), torch.no_grad():
            source = nn.Parameter(experts.stacked().contiguous(), experts[0].weight.requires_grad)
    module._parameters[name] = source
    if not module._lists():
        del module._modules[UNSTACKED]
        module.__class__ = type(module).__bases__[1]


class _WithExperts(Mixin):
    """Mixed into the class of a module while some of its parameters are lists of experts."""

    def _lists(self) -> dict[str, Any]:
        holder = self.__dict__.get("_modules", {}).get(UNSTACKED)
        return {} if holder is None else holder._modules

    def __getattr__(self, name: str) -> Any:
        if name not in self._lists():
            return super().__getattr__(name)
        experts = self._lists()[name]
        return experts.stacked() if is_traced() else _View(experts, None, False).tensor()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._lists():
            refuse_write()
        super().__setattr__(name, value)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, experts in self._lists().items():
            if experts.is_packed and not (keep_vars or is_traced()):
                destination[prefix + name] = experts[0]._marker(experts.marker_shape)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for name, experts in self._lists().items():
            if (marker := take_marker(state, prefix + name, arguments[-1])) is not None:
                experts.transposed = marker.ndim > 1
        super()._load_from_state_dict(state, prefix, *arguments)


_ANY_MODULE = nn.Module, Mixin, _WithExperts


class _View(NamedTuple):
    """All the matrices, one, or a list of them; each perhaps transposed."""

    experts: Experts
    chosen: int | list[int] | None
    swapped: bool

    @property
    def numbers(self) -> list[int]:
        if isinstance(self.chosen, int):
            return [self.chosen]
        return [*range(len(self.experts))] if self.chosen is None else self.chosen

    def tensor(self) -> Tensor:
        shape, dtype, device = matrix_outline(self.experts[0])
        shape = shape if self.swapped == self.experts.transposed else shape[::-1]
        sizes = shape if isinstance(self.chosen, int) else (len(self.numbers), *shape)
        made: Any = Tensor._make_wrapper_subclass(_Weights, sizes, dtype=dtype, device=device)
        made._view, made._compute = self, cache(lambda: self.dense().detach())
        return made  # type: ignore[no-any-return]

    def dense(self) -> Tensor:
        weights = torch.stack([self.experts[number].weight for number in self.numbers])  # type: ignore[misc]
        weights = weights if self.swapped == self.experts.transposed else weights.mT
        return (weights[0] if isinstance(self.chosen, int) else weights).contiguous()

    def flipped(self) -> _View:
        return self._replace(swapped=not self.swapped)

    def routed(self, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        """An operation whose first argument this is, if it needs no dense weights; else None."""
        first, is_one = arguments[0] if arguments else None, isinstance(self.chosen, int)
        if name == "__getitem__" and not is_one:
            is_index = isinstance(first, Tensor) and first.dtype in (torch.int32, torch.int64)
            if type(first) is int or (is_index and first.ndim < 2 and first.numel()):  # type: ignore[union-attr]
                chosen = torch.tensor(self.numbers, device="cpu")[torch.as_tensor(first).cpu()]
                return self._replace(chosen=chosen.tolist()).tensor()
        elif name == "unbind" and not (is_one or first or options):
            return tuple(self._replace(chosen=number).tensor() for number in self.numbers)
        elif name in _SWAPS and (name != "T" or is_one):
            probe = torch.empty((2, 3, 4)[is_one:], device="meta")
            moved = getattr(probe, name)
            if (moved(*arguments, **options) if callable(moved) else moved).shape == probe.mT.shape:
                return self.flipped().tensor()
        elif name in ("bmm", "matmul", "__matmul__") and first is not None and first.ndim > 1:
            found = self.flipped().times(first.mT)
            return None if found is None else found.mT.contiguous()
        return None

    def times(self, x: Tensor, ends: Tensor | None = None) -> Tensor | None:
        """x @ self; or with ``ends``, each matrix times its run of the rows of x."""
        product, numbers = partial(self.experts.product, swapped=self.swapped), self.numbers
        if isinstance(self.chosen, int):
            return self._touching_all(product(self.chosen, x))
        if x.ndim != (3 if ends is None else 2) or len(x if ends is None else ends) != len(numbers):
            return None
        if ends is None:
            order = torch.tensor(numbers, device="cpu").argsort(stable=True).to(x.device)
            counts = Counter(sorted(numbers))
            runs = zip(counts, x[order].split([*counts.values()]), strict=True)
            return self._touching_all(torch.cat([product(*run) for run in runs])[order.argsort()])
        *rows, rest = x.tensor_split(ends.tolist())
        found = [product(*run) for run in zip(numbers, rows, strict=True) if len(run[1])]
        found.append(x.new_zeros(len(rest), self.tensor().shape[-1]))
        return self._touching_all(torch.cat(found))

    def _touching_all(self, output: Tensor) -> Tensor:
        """DDP waits for each parameter's gradient, and the one dense parameter always had it."""
        is_shared = torch.distributed.is_available() and torch.distributed.is_initialized()
        if is_shared and output.requires_grad and self.experts.is_packed:
            output = _Touching.apply(output, *self.experts.parameters())  # type: ignore[no-untyped-call]
        return output


class _Touching(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, output: Tensor, *parameters: Tensor) -> Tensor:
        return output.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return upstream, *[None] * (len(ctx.needs_input_grad) - 1)


class _Weights(ReadOnly):
    """What a module gets for its 3-D parameter. An operation that is not known decodes it."""

    _view: _View

    @classmethod
    def __torch_function__(  # type: ignore[override]
        cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(function, "__name__", "").partition(".")[0], kwargs or {}
        is_property = name == "__get__"
        name = function.__self__.__name__ if is_property else name
        if name in _METADATA or (is_property and name not in _SWAPS):
            with torch._C.DisableTorchFunctionSubclass():
                return function(*args, **kwargs)
        ours, found = [isinstance(argument, cls) for argument in args], None
        if ours[:1] == [True] and not any(ours[1:]):
            is_same = name == "contiguous" or (name == "to" and args[1:] == (args[0].dtype,))
            found = args[0] if is_same else args[0]._view.routed(name, args[1:], kwargs)
        elif ours[:2] == [False, True] and isinstance(args[0], Tensor):
            found = _product(name, args[0], args[1]._view, *args[2:], **kwargs)
        if found is not None:
            return found
        args, kwargs = tree_map_only(cls, lambda w: read_only(w._view.dense()), (args, kwargs))
        return function(*args, **kwargs)


def _product(name: str, x: Tensor, view: _View, *more: Any, **options: Any) -> Tensor | None:
    given = [value for value in (*more, *options.values()) if value is not None]
    if name == "linear" and isinstance(view.chosen, int):
        output = view.flipped().times(x)
        return output + given[0].to(output) if given else output
    if name in ("matmul", "__matmul__", "mm", "bmm") and not given:
        return view.times(x)
    has_ends = len(given) == 1 and given[0] is (more[0] if more else options.get("offs"))
    return view.times(x, given[0]) if "grouped_mm" in name and has_ends else None

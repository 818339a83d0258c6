"""A tensor that is computed from packed parts. It reads like any other, and refuses writes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .bits import is_traced


def refuse_write() -> NoReturn:
    raise TypeError(
        "This tensor is computed from a packed matrix, so a write to it would be lost. To change "
        "the weight (to merge an adapter, or to resize a vocabulary), first call "
        "torch_relunmd.nn.decompress(net); for a copy of your own, call .clone()."
    )


class ReadOnly(Tensor):
    """It works below autograd, where every write and every view can be told by its schema."""

    _compute: Callable[[], Tensor]
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs, schema = kwargs or {}, function._schema.arguments
        given = dict(zip((argument.name for argument in schema), args, strict=False)) | kwargs
        for argument in schema:
            is_written = argument.alias_info is not None and argument.alias_info.is_write
            if is_written and any(
                isinstance(leaf, cls) for leaf in tree_leaves(given.get(argument.name))
            ):
                refuse_write()
        plain_args, plain_kwargs = tree_map_only(cls, lambda lazy: lazy._compute(), (args, kwargs))
        result = function(*plain_args, **plain_kwargs)
        if not (function.is_view and isinstance(args[0], cls)):
            return result
        source = plain_args[0].untyped_storage()
        with torch.inference_mode(args[0].is_inference()):
            return tree_map_only(
                Tensor,
                lambda view: _wrapping(view) if view.untyped_storage() is source else view,
                result,
            )

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, _: Tensor) -> None:
        refuse_write()

    # These reach for the memory, which only a plain tensor has.

    def numpy(self, *, force: bool = False) -> Any:
        array = self.clone().numpy(force=force)
        array.flags.writeable = False
        return array

    def tolist(self) -> Any:
        return self._compute().tolist()

    def data_ptr(self) -> int:
        return self._compute().data_ptr()

    def untyped_storage(self) -> Any:
        return self._compute().untyped_storage()

    def __dlpack__(self, **options: Any) -> Any:
        return self.clone().__dlpack__(**options)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._compute().clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self._compute().clone()

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        return repr(self._compute())


def read_only(tensor: Tensor) -> Tensor:
    """``tensor``, with its gradients passed on."""
    if is_traced():
        return tensor
    guarded: Tensor = _Guard.apply(tensor)  # type: ignore[no-untyped-call]
    return guarded


def lazily(compute: Callable[[], Tensor], shape: Sequence[int], like: Tensor) -> Tensor:
    """What ``compute`` gives, contiguous. Asking for its shape, dtype or device costs nothing."""
    made: Any = Tensor._make_wrapper_subclass(ReadOnly, shape, dtype=like.dtype, device=like.device)

    @cache
    def once() -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            return compute().contiguous()

    made._compute = once
    return made  # type: ignore[no-any-return]


def _wrapping(plain: Tensor) -> Tensor:
    layout = plain.shape, plain.stride(), plain.storage_offset()
    made: Any = Tensor._make_wrapper_subclass(
        ReadOnly, *layout, dtype=plain.dtype, device=plain.device
    )
    made._compute = lambda: plain
    return made  # type: ignore[no-any-return]


class _Guard(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        return _wrapping(tensor.detach())

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return upstream

"""What compiled networks, Hugging Face's models and torch's own transformers need to be watched."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..trace import Call, Listener, Tracer, is_torchs_own, tensors_in

_VISIBLE = None, "eager", "sdpa", "flex_attention"
_FAST_PATHS = nn.TransformerEncoder, nn.TransformerEncoderLayer, nn.MultiheadAttention


@contextmanager
def made_visible(net: nn.Module) -> Iterator[None]:
    """Compiled code runs as it was written, and attention kernels from outside torch give way."""
    with torch.compiler.set_stance("force_eager"), _eager_attention(net, but=_VISIBLE):
        yield


@contextmanager
def _eager_attention(net: nn.Module, but: Collection[str | None] = (None,)) -> Iterator[None]:
    with ExitStack() as undo:
        for module in net.modules():
            config: Any = vars(module).get("config")
            if (kind := getattr(config, "_attn_implementation", None)) not in but:
                # As a dictionary, so that the settings of the sub-models stay their own.
                undo.callback(setattr, config, "_attn_implementation", {"": kind})
                config._attn_implementation = {"": "eager"}
        yield


class Unchanged(Listener):
    """Has a watched call give what it would give unwatched. Make one for each outermost call."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer = tracer
        self._other_modes = torch.overrides.has_torch_function((torch.empty(0),))

    def entered(self, call: Call) -> None:
        if (module := call.module) is not None and _asks_for_maps(module, call.kwargs):
            # A checkpointed layer must run the same way when it is computed again.
            again = module.training and getattr(module, "is_gradient_checkpointing", False)
            (self._tracer.undo if again else call.undo).enter_context(_eager_attention(module))

    def returned(self, call: Call, output: Any) -> Any:
        """Watching turns torch's fast path off, whose output differs: it is zero at padding."""
        if self._other_modes or (twin := self._fast_twin(call)) is None:
            return None
        learning = any(tensor.requires_grad for tensor in tensors_in(output))
        if learning or any(self._fast_twin(outer) is not None for outer in call.outwards()[1:]):
            return None
        return twin.forward(*call.args, **call.kwargs)

    def _fast_twin(self, call: Call) -> nn.Module | None:
        module = call.module
        if isinstance(module, _FAST_PATHS) and all(map(is_torchs_own, module.modules())):
            return _without_hooks(module, self._tracer.hook_ids)
        return None


def _asks_for_maps(module: nn.Module, kwargs: Mapping[str, Any]) -> bool:
    """Whether this is a Hugging Face model's call that only its eager attention can answer."""
    mask = kwargs.get("attention_mask")
    # A mask that is ready for another implementation would be misread.
    ready = not isinstance(mask, Tensor | None) or (
        mask is not None and mask.ndim == 4 and mask.dtype == torch.bool
    )
    model = hasattr(type(module), "set_attn_implementation")
    return model and bool(kwargs.get("output_attentions")) and not ready


def _without_hooks(module: nn.Module, ours: Collection[int]) -> nn.Module | None:
    """A twin that shares the parameters, if calling it is like a call that nobody watches."""
    hooks = {*module._forward_hooks, *module._forward_pre_hooks}
    if module.training or hooks.difference(ours):
        return None
    twin = object.__new__(type(module))
    children = {name: _without_hooks(child, ours) for name, child in module.named_children()}
    vars(twin).update(vars(module), _forward_hooks={}, _forward_pre_hooks={})
    vars(twin)["_modules"] = {**module._modules, **children}
    return None if None in children.values() else twin


def refuse_scripts(net: nn.Module, watched: Collection[nn.Module] | None) -> None:
    """TorchScript runs neither hooks nor modes. Without ``watched``, look for its attention."""
    for name, module in net.named_modules():
        if isinstance(module, torch.jit.ScriptModule):
            if watched is None:
                code = (
                    str(getattr(module, "inlined_graph", "")) if hasattr(module, "forward") else ""
                )
                hidden = "_attention(" in code or "aten::softmax(" in code
            else:
                hidden = module in watched
            if hidden:
                raise ValueError(
                    f"{name or 'The network'} is TorchScript, whose operations cannot be watched. "
                    "Record the module that it was made from, or name other layers."
                )

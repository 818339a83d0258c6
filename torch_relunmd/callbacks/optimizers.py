"""Keep running optimizers in step with parameters that come and go."""

from __future__ import annotations

import contextlib
import inspect
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from torch import nn
from torch.optim import Optimizer

from ..nn.layers.experts import dense_name

# For each group of each optimizer, the names of what it trains.
Arrangement = list[list[str | None]]


def twin(optimizer: Optimizer, parameters: list[nn.Parameter]) -> Optimizer | None:
    """A new one of its kind for these parameters; None if it cannot be told how to build one."""
    kind: Any = type(optimizer)
    accepted = inspect.signature(kind).parameters
    try:
        made: Optimizer = kind(
            parameters, **{k: v for k, v in optimizer.defaults.items() if k in accepted}
        )
    except TypeError:
        return None
    return made


def role(name: str) -> str:
    """The name of the dense parameter for which this one stands."""
    layer, is_packed, _ = (name := dense_name(name)).rpartition(".matrix.")
    return f"{layer}.weight" if is_packed else name.removesuffix("_orig")


def swap_parameters(
    optimizer: Optimizer, old: Mapping[str, nn.Parameter], new: Mapping[str, nn.Parameter]
) -> None:
    """Each of a module's ``new`` parameters joins the group of the old one in its role."""
    names, staying = {p: name for name, p in old.items()}, {*new.values()}
    arriving = defaultdict(list)
    for new_name, parameter in new.items():
        if parameter not in names:
            arriving[role(new_name)].append((new_name, parameter))
    for group in optimizer.param_groups:
        labels = group.get("param_names", [""] * len(group["params"]))
        pairs = []
        for label, parameter in zip(labels, group["params"], strict=True):
            name = names.get(parameter)
            if name is None or parameter in staying:
                pairs.append((label, parameter))
            else:
                optimizer.state.pop(parameter, None)
            if name is not None and (successors := arriving.pop(role(name), [])):
                layer = role(name).rfind(".") + 1  # a label may name the layer in another way
                pairs += [(label.removesuffix(name[layer:]) + n[layer:], p) for n, p in successors]
                _give_first_state(optimizer, [p for _, p in successors])
        labels[:], group["params"][:] = [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def arrangement(optimizers: Iterable[Optimizer], module: nn.Module) -> Arrangement:
    names = {id(parameter): name for name, parameter in module.named_parameters()}
    groups = (group for optimizer in optimizers for group in optimizer.param_groups)
    return [[names.get(id(p)) for p in group["params"]] for group in groups]


def arrange_on_loading(optimizer: Optimizer, names: Arrangement, module: nn.Module) -> None:
    """Give it the saved groups just before it loads their state, which it matches by position.

    That is after every callback has had its turn at the groups, in whatever order they run.
    """

    def arrange(*_: object) -> None:
        handle.remove()
        parameters, groups = dict(module.named_parameters()), optimizer.param_groups
        if all(name in parameters for saved in names for name in saved):
            groups += [dict(groups[0]) for _ in names[len(groups) :]]
            for group, saved in zip(groups, names, strict=False):
                group["params"] = [parameters[str(name)] for name in saved]

    handle = optimizer.register_load_state_dict_pre_hook(arrange)


def _give_first_state(optimizer: Optimizer, parameters: list[nn.Parameter]) -> None:
    """Some optimizers, such as Adagrad, make their state when they are built."""
    with contextlib.suppress(Exception):  # the others make it in their first step
        if (fresh := twin(optimizer, parameters)) is not None:
            optimizer.state.update(fresh.state)

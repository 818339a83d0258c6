"""Change a module's layers under a running Trainer, keeping its optimizers and DDP in step."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import LBFGS, Optimizer

from ..nn.compression.api import holding
from ..nn.selectors import replace_layers
from ..nn.serialization import rebuilt_matrices

_AVERAGING = {"StochasticWeightAveraging", "WeightAveraging"}


def check_strategy(trainer: Trainer) -> None:
    strategy = trainer.strategy
    own_ddp = (
        type(strategy).__module__.startswith("lightning.") and type(strategy) is not DDPStrategy
    )
    single = isinstance(strategy, SingleDeviceStrategy) and strategy.root_device.type != "xla"
    if not (single or (isinstance(strategy, DDPStrategy) and not own_ddp)):
        raise ValueError(
            f"NMDCompression cannot replace layers under {type(strategy).__name__}. Use one device "
            "or DDP, or call nn.compress before the fit."
        )
    if isinstance(strategy, DDPStrategy) and strategy._start_method != "popen":
        raise ValueError(
            "NMDCompression cannot hand new layers back from spawned or forked processes; use "
            'strategy="ddp".'
        )


def check_callbacks(callbacks: Iterable[Callback]) -> None:
    for callback in callbacks:
        # By name, since the second came with a later Lightning than the first.
        if _AVERAGING & {kind.__name__ for kind in type(callback).__mro__}:
            raise ValueError(
                f"{type(callback).__name__} keeps a copy of the layers that NMDCompression would "
                "replace; call nn.compress after the fit instead."
            )


def check_optimizers(trainer: Trainer) -> None:
    for optimizer in trainer.optimizers:
        if isinstance(optimizer, LBFGS) or hasattr(optimizer, "consolidate_state_dict"):
            raise ValueError(
                f"{type(optimizer).__name__} cannot take new parameters during a fit; use another "
                "optimizer, or compress at the end."
            )


def install(trainer: Trainer, states: Mapping[str, Mapping[str, Tensor]]) -> None:
    """Replace each named layer by one that holds the packed matrix with that state."""
    module = trainer.lightning_module
    new = holding(module, rebuilt_matrices(module, states, "the checkpoint"))
    for name, layer in new.items():
        layer._from_callback = getattr(module.get_submodule(name), "_from_callback", True)
    swap_layers(trainer, new)


def swap_layers(trainer: Trainer, new: Mapping[str, nn.Module]) -> None:
    """The optimizers stay the same objects, so their schedulers go on as before."""
    module = trainer.lightning_module
    # One layer may go by several names.
    for old, layer in {module.get_submodule(name): new[name] for name in new}.items():
        for optimizer in trainer.optimizers:
            _swap_parameters(optimizer, old, layer)
    replace_layers(module, new)
    strategy = trainer.strategy
    if (
        new
        and isinstance(strategy, DDPStrategy)
        and isinstance(strategy.model, DistributedDataParallel)
    ):
        # DDP reduces only the parameters that it was made with.
        strategy.model._remove_autograd_hooks()
        strategy.model = module
        strategy.configure_ddp()


def parameter_names(trainer: Trainer) -> list[list[str | None]]:
    """For each group of each optimizer, what it trains."""
    names = {id(parameter): name for name, parameter in trainer.lightning_module.named_parameters()}
    return [[names.get(id(p)) for p in group["params"]] for group in _groups(trainer)]


def arrange_parameters(trainer: Trainer, names: list[list[str | None]]) -> None:
    """Order the groups as they were saved, since optimizers match their state by position."""
    parameters, groups = dict(trainer.lightning_module.named_parameters()), _groups(trainer)
    if len(groups) == len(names) and all(name in parameters for own in names for name in own):
        for group, own in zip(groups, names, strict=True):
            group["params"][:] = [parameters[str(name)] for name in own]


def _groups(trainer: Trainer) -> list[dict[str, list[nn.Parameter]]]:
    return [group for optimizer in trainer.optimizers for group in optimizer.param_groups]


def _swap_parameters(optimizer: Optimizer, old: nn.Module, new: nn.Module) -> None:
    """The weight's successors join its group, and a new bias the old one's."""
    kept = {id(p) for p in old.parameters()} & {id(p) for p in new.parameters()}
    arriving: dict[bool, list[tuple[str, nn.Parameter]]] = {True: [], False: []}
    for name, parameter in new.named_parameters():
        if id(parameter) not in kept:
            arriving[name == "bias"].append((name, parameter))
    leaving = {id(p): name for name, p in old.named_parameters() if id(p) not in kept}
    for group in optimizer.param_groups:
        labels = group.get("param_names", [""] * len(group["params"]))
        pairs = []
        for label, parameter in zip(labels, group["params"], strict=True):
            if id(parameter) not in leaving:
                pairs.append((label, parameter))
                continue
            optimizer.state.pop(parameter, None)
            name = leaving[id(parameter)]
            successors = arriving.pop(name.startswith("bias"), [])
            pairs += [(label.removesuffix(name) + own, p) for own, p in successors]
        labels[:], group["params"][:] = [pair[0] for pair in pairs], [pair[1] for pair in pairs]

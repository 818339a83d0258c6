"""Work under a running Trainer: its batches' hooks, its optimizers and its processes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..nn.compression.api import holding
from ..nn.layers.base import NMDLayer
from ..nn.selectors import replace_layers
from ..nn.serialization import rebuilt_matrices
from ..nn.trace.batches import as_batches, for_network
from .frameworks import framework
from .optimizers import swap_parameters

Outcome = TypeVar("Outcome", bound=tuple[Any, ...])


def packed_layers(
    module: nn.Module,
    states: Mapping[str, Mapping[str, Tensor]],
    biases: Mapping[str, Tensor] | None = None,
) -> dict[str, NMDLayer]:
    """For each named layer, one that holds the packed matrix with that state."""
    new = holding(module, rebuilt_matrices(module, states, "the checkpoint"), biases)
    for name, layer in new.items():
        layer._from_callback = getattr(module.get_submodule(name), "_from_callback", True)
    return new


def replaced_layers(module: nn.Module) -> dict[str, NMDLayer]:
    """The layers that the module's own class would build dense."""
    modules = module.named_modules()
    return {name: m for name, m in modules if isinstance(m, NMDLayer) and m._from_callback}


def swap_layers(trainer: Trainer, new: Mapping[str, nn.Module]) -> None:
    """The optimizers stay the same objects, so their schedulers go on as before."""
    module = trainer.lightning_module
    for name, layer in new.items():
        _swap_parameters(trainer, dict(module.get_submodule(name).named_parameters()), layer)
    replace_layers(module, new)
    if new:
        _wrap_anew(trainer)


def train_values(trainer: Trainer, wanted: bool) -> None:
    """Give the replaced layers unrounded copies of their numbers, or take those away."""
    layers = replaced_layers(trainer.lightning_module).values()
    coded = (layer for layer in layers if layer.matrix._layout.coded)
    changed = [layer for layer in coded if layer.matrix._is_unrounded != wanted]
    for layer in changed:
        before = dict(layer.named_parameters())
        layer.matrix._unround() if wanted else layer.matrix._round()
        _swap_parameters(trainer, before, layer)
    if changed:
        _wrap_anew(trainer)


def freeze_only(trainer: Trainer, names: list[str]) -> None:
    for name, parameter in trainer.lightning_module.named_parameters():
        parameter.requires_grad_(name not in names)
    _wrap_anew(trainer)


def from_first_process(trainer: Trainer, what: str, work: Callable[[], Outcome]) -> Outcome:
    """The first process does the work, so that all hold the same layers, or all fail."""
    outcome: Any = None
    if trainer.is_global_zero:
        try:
            outcome = work()
        except Exception as error:
            trainer.strategy.broadcast(f"{type(error).__name__}: {error}")
            raise
    received: Outcome | str = trainer.strategy.broadcast(outcome)
    if isinstance(received, str):
        raise RuntimeError(f"{what} failed in the first process. {received}")
    return received


def as_in_training(trainer: Trainer, calibration: Any) -> Iterator[Any]:
    """The batches, through the hooks and the casts that training batches pass."""
    module, data = trainer.lightning_module, getattr(trainer, "datamodule", None)
    plain = framework(trainer).LightningDataModule.on_before_batch_transfer
    has_hook = data is not None and type(data).on_before_batch_transfer is not plain
    owner: Any = data if has_hook else module
    like = next(module.parameters())
    for batch in as_batches(calibration):
        batch = trainer.precision_plugin.convert_input(for_network(batch, like, move=False))
        batch = owner.on_before_batch_transfer(batch, 0)
        yield trainer.strategy.batch_to_device(batch, module.device, 0)


def _swap_parameters(trainer: Trainer, old: Mapping[str, nn.Parameter], layer: nn.Module) -> None:
    for optimizer in trainer.optimizers:
        swap_parameters(optimizer, old, dict(layer.named_parameters()))


def _wrap_anew(trainer: Trainer) -> None:
    """DDP reduces only the parameters that it was made with."""
    strategy: Any = trainer.strategy
    if isinstance(strategy.model, DistributedDataParallel):
        strategy.model._remove_autograd_hooks()
        strategy.model = trainer.lightning_module
        strategy.configure_ddp()

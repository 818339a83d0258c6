"""Work under a running Trainer: its batches' hooks, its optimizers and its processes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

from lightning.pytorch import Trainer
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from ..nn.layers.base import NMDLayer
from ..nn.layers.experts import unstacked
from ..nn.replacing import dense_successors, packed_layers_in, replace_layers
from ..nn.selectors import layers_by_key
from ..nn.serialization import matrix_states, stored_layers
from ..nn.trace.batches import as_batches, for_network
from .frameworks import framework
from .optimizers import swap_parameters

Outcome = TypeVar("Outcome", bound=tuple[Any, ...])

_NO_TIMEOUT = timedelta(days=30)  # a process that dies ends the wait sooner


def replaced_layers(module: nn.Module) -> dict[str, NMDLayer]:
    """The layers that the module's own class would build dense."""
    return {name: layer for name, layer in packed_layers_in(module).items() if layer._from_callback}


@contextmanager
def changing_parameters(trainer: Trainer) -> Iterator[None]:
    """The optimizers follow, and stay the same objects, so their schedulers go on as before."""
    old = dict(trainer.lightning_module.named_parameters())
    yield
    new = dict(trainer.lightning_module.named_parameters())
    if {*old.values()} != {*new.values()}:
        for optimizer in trainer.optimizers:
            swap_parameters(optimizer, old, new)
        _wrap_anew(trainer)


def install_layers(
    trainer: Trainer,
    state: Mapping[str, Tensor],
    biases: Mapping[str, Tensor] | None = None,
    only: bool = False,
) -> None:
    """Those that a ``state_dict`` has packed; if ``only`` those, the others become dense again."""
    module = trainer.lightning_module
    with changing_parameters(trainer), unstacked(module, state):
        if unknown := sorted(matrix_states(state).keys() - layers_by_key(module).keys()):
            raise ValueError(
                f"The checkpoint has a packed layer {unknown[0]}, but this module has none."
            )
        new = stored_layers(module, state, "the checkpoint", biases)
        for name, layer in new.items():
            layer._from_callback = getattr(module.get_submodule(name), "_from_callback", True)
        others = {name: old for name, old in replaced_layers(module).items() if name not in new}
        replace_layers(module, dense_successors(others if only else {}) | new)


def train_values(trainer: Trainer, wanted: bool) -> None:
    """Give the replaced layers unrounded copies of their numbers, or take those away."""
    with changing_parameters(trainer):
        for layer in replaced_layers(trainer.lightning_module).values():
            layer.matrix._unround() if wanted else layer.matrix._round()
            layer.matrix._saves_codes = wanted  # checkpoints have the copies beside the state_dict


def freeze_only(trainer: Trainer, names: list[str]) -> None:
    for name, parameter in trainer.lightning_module.named_parameters():
        parameter.requires_grad_(name not in names)
    _wrap_anew(trainer)


def from_first_process(trainer: Trainer, what: str, work: Callable[[], Outcome]) -> Outcome:
    """The first process does the work, so that all hold the same layers, or all fail."""
    outcome: list[Any] = [None]
    group = None
    if trainer.world_size > 1 and distributed.is_gloo_available():
        # The others may wait for longer than the training's own group allows.
        group = distributed.new_group(backend="gloo", timeout=_NO_TIMEOUT)
    try:
        if trainer.is_global_zero:
            outcome[0] = work()
    except BaseException as error:
        outcome[0] = f"{type(error).__name__}: {error}"
        raise
    finally:
        if trainer.world_size > 1:
            distributed.broadcast_object_list(outcome, 0, group)
        if group is not None:
            distributed.destroy_process_group(group)
    received: Outcome | str = outcome[0]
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


def _wrap_anew(trainer: Trainer) -> None:
    """DDP reduces only the parameters that it was made with."""
    strategy: Any = trainer.strategy
    if isinstance(strategy.model, DistributedDataParallel):
        strategy.model._remove_autograd_hooks()
        strategy.model = trainer.lightning_module
        strategy.configure_ddp()

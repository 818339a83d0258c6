"""What cannot have its layers replaced during a fit is refused before the fit begins."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from lightning.pytorch import Callback, Trainer
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import LBFGS, Optimizer

from .frameworks import framework
from .optimizers import role, twin

_AVERAGING = {"StochasticWeightAveraging", "WeightAveraging"}


def check_strategy(trainer: Trainer, callback: str, function: str) -> None:
    """Each process must hold the whole module, and the user's process must be one of them."""
    strategy, kinds = trainer.strategy, framework(trainer).strategies
    whole = isinstance(strategy, kinds.SingleDeviceStrategy | kinds.DDPStrategy)
    sharded = isinstance(strategy, kinds.DeepSpeedStrategy) or strategy.root_device.type == "xla"
    if not whole or sharded:
        cause = f"change layers under {type(strategy).__name__}"
    elif "MultiProcessing" in type(strategy.launcher).__name__:
        cause = "hand new layers back from spawned or forked processes"
    else:
        return
    raise ValueError(
        f'{callback} cannot {cause}. Use one device or strategy="ddp", or call {function} outside '
        "the fit."
    )


def check_rewrapping(trainer: Trainer) -> None:
    """torch has no public way to take DDP off a module."""
    is_ddp = isinstance(trainer.strategy, framework(trainer).strategies.DDPStrategy)
    if is_ddp and not hasattr(DistributedDataParallel, "_remove_autograd_hooks"):
        raise ValueError(
            "NMDCompression cannot replace layers under DDP with versions of torch that lack "
            "_remove_autograd_hooks. Upgrade torch-relunmd, or call nn.compress outside the fit."
        )


def check_callbacks(callbacks: Iterable[Callback]) -> None:
    for callback in callbacks:
        # By name, since the second came with a later Lightning than the first.
        if _AVERAGING & {kind.__name__ for kind in type(callback).__mro__}:
            raise ValueError(
                f"{type(callback).__name__} keeps a copy of the layers that NMDCompression would "
                "replace; call nn.compress after the fit instead."
            )


def check_optimizers(trainer: Trainer, layers: Iterable[str]) -> None:
    roles, module = {role(f"{name}.weight") for name in layers}, trainer.lightning_module
    weights = {id(p) for name, p in module.named_parameters() if role(name) in roles}
    for optimizer in trainer.optimizers:
        trained = [p for g in optimizer.param_groups for p in g["params"] if id(p) in weights]
        is_fixed = isinstance(optimizer, LBFGS) or hasattr(optimizer, "consolidate_state_dict")
        if is_fixed or (trained and not _steps_a_vector(optimizer, trained[0])):
            raise ValueError(
                f"{type(optimizer).__name__} cannot take a packed layer's parameters, which "
                "include vectors with dense gradients, during a fit. Use another optimizer for the "
                "chosen layers, or compress at the end."
            )


def _steps_a_vector(optimizer: Optimizer, like: torch.Tensor) -> bool:
    """Try one of its kind. Muon takes only matrices, and SparseAdam only sparse gradients."""
    vector = nn.Parameter(like.new_ones(2))
    vector.grad = like.new_ones(2)
    try:
        if (trial := twin(optimizer, [vector])) is not None:
            trial.step()
    except (ValueError, RuntimeError):
        return False
    except Exception:  # it wants more than a bare step, which says nothing about vectors
        return True
    return True

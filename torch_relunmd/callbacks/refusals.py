"""What cannot have its layers replaced during a fit is refused before the fit begins."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from lightning.pytorch import Callback, Trainer
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import LBFGS, Optimizer

from .frameworks import framework
from .optimizers import twin

_AVERAGING = {"StochasticWeightAveraging", "WeightAveraging"}
_WAY_OUT = "call nn.compress before or after the fit instead"


def check_strategy(trainer: Trainer) -> None:
    strategy, kinds = trainer.strategy, framework(trainer).strategies
    is_built_in = type(strategy).__module__.startswith(kinds.__name__)
    is_ddp = isinstance(strategy, kinds.DDPStrategy)
    is_single = isinstance(strategy, kinds.SingleDeviceStrategy)
    is_sharded = is_ddp and is_built_in and type(strategy) is not kinds.DDPStrategy
    if is_sharded or not (is_ddp or (is_single and strategy.root_device.type != "xla")):
        raise ValueError(
            f"NMDCompression cannot replace layers under {type(strategy).__name__}. Use one device "
            "or DDP, or call nn.compress before the fit."
        )
    # Neither library has a public way to do these two things.
    needed = (strategy, "_start_method"), (DistributedDataParallel, "_remove_autograd_hooks")
    for owner, name in needed if is_ddp else ():
        if not hasattr(owner, name):
            raise ValueError(
                f"NMDCompression cannot replace layers under DDP with these versions of torch and "
                f"Lightning, which lack {name}. Upgrade torch-relunmd, or {_WAY_OUT}."
            )
    if is_ddp and vars(strategy)["_start_method"] != "popen":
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


def check_optimizers(trainer: Trainer, layers: Iterable[nn.Module]) -> None:
    weights = {id(p) for own in layers for name, p in own.named_parameters() if "bias" not in name}
    for optimizer in trainer.optimizers:
        trained = [p for own in optimizer.param_groups for p in own["params"] if id(p) in weights]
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

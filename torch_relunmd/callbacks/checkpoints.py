"""Checkpoints that load with or without this package.

A checkpoint's ``state_dict`` holds each replaced layer as the dense layer with the same outputs,
so the module's own class loads it. The packed matrices lie beside it. A small checkpoint has
only those.
"""

from __future__ import annotations

import copy
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import CheckpointIO
from torch import Tensor

from ..nn.checkpoint_format import CHECKPOINT_FORMAT, CHECKPOINT_KEY, matrices_in, packed_state
from ..nn.compression.api import dense_successor
from ..nn.layers.base import NMDLayer
from ..nn.selectors import layers_by_key
from . import trainer as running
from .optimizers import arrange_on_loading, arrangement

_FINETUNING_GROUPS = "internal_optimizer_metadata"


class PackedCheckpoints(CheckpointIO):
    """Wraps the Trainer's own plugin.

    A callback's hooks would miss checkpoints of weights only, and would see a checkpoint only
    after the module had to load it.
    """

    def __init__(self, trainer: Trainer, small: bool) -> None:
        inner = trainer.strategy.checkpoint_io
        self._inner: CheckpointIO = inner._inner if isinstance(inner, PackedCheckpoints) else inner
        self._trainer, self._small = trainer, small
        self._waiting: dict[str, Any] | None = None
        self._may_resume = True

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        module, state = self._trainer.lightning_module, copy.copy(checkpoint["state_dict"])
        replaced, matrices, markers = running.replaced_layers(module), {}, {}
        for key, name in layers_by_key(module).items():
            if name in replaced and f"{key}.matrix.layout" in state:
                # As they are held, so that a resumed fit goes on exactly.
                held = replaced[name].matrix.state_dict(keep_vars=True)
                matrices[key] = {part: value.detach() for part, value in held.items()}
                for entry in [entry for entry in state if entry.startswith(f"{key}.matrix.")]:
                    del state[entry]
                markers[f"{key}.weight"] = state[f"{key}.weight"]
                if not self._small:
                    state[f"{key}.weight"] = _dense_weight(replaced[name])
        kept = {"format": CHECKPOINT_FORMAT, "matrices": matrices, "markers": markers}
        kept["parameters"] = arrangement(self._trainer.optimizers, module)
        kept["frozen"] = [name for name, p in module.named_parameters() if not p.requires_grad]
        checkpoint = checkpoint | {"state_dict": state, CHECKPOINT_KEY: kept}
        self._inner.save_checkpoint(checkpoint, path, storage_options=storage_options)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Also gives the module the layers that the checkpoint is for."""
        checkpoint, trainer = self._inner.load_checkpoint(path, *args, **kwargs), self._trainer
        # Any later load is from within the fit, as when LearningRateFinder goes back.
        resumes = trainer.state.fn == "fit" and self._may_resume
        self._may_resume = False
        if not resumes:
            self._install(checkpoint)
            return checkpoint | {"state_dict": packed_state(checkpoint)}
        # configure_optimizers must see the module as it did the first time.
        new, state = self._layers_of(checkpoint), copy.copy(checkpoint["state_dict"])
        for key, name in layers_by_key(trainer.lightning_module).items():
            if name in new and not state[f"{key}.weight"].numel():
                new[name]._read_marker(state[f"{key}.weight"])
                state[f"{key}.weight"] = _dense_weight(new[name])
        self._install({})
        self._waiting = checkpoint if CHECKPOINT_KEY in checkpoint else None
        for groups in _finetuned_groups(checkpoint) if self._waiting else ():
            # Those name parameters as that callback first saw them; ours are the names that hold.
            groups[:] = [group | {"params": []} for group in groups]
        return checkpoint | {"state_dict": state}

    def finish_resuming(self) -> None:
        """Call once the optimizers exist, before they load their state."""
        self._may_resume = False
        if self._waiting is not None:
            self._install(self._waiting)
            frozen = self._waiting[CHECKPOINT_KEY].get("frozen")
            if frozen is not None and _finetuned_groups(self._waiting):
                running.freeze_only(self._trainer, frozen)  # the callback has frozen its part anew
            self._waiting = None

    def remove_checkpoint(self, path: Any) -> None:
        self._inner.remove_checkpoint(path)

    def teardown(self) -> None:
        self._inner.teardown()

    def _install(self, checkpoint: dict[str, Any]) -> None:
        """Its packed layers, and dense ones where it has none."""
        trainer, new = self._trainer, self._layers_of(checkpoint)
        module, replaced = (
            trainer.lightning_module,
            running.replaced_layers(trainer.lightning_module),
        )
        if trainer.state.fn != "fit":
            for layer in new.values():
                layer.matrix._round()
        dense = {name: dense_successor(old) for name, old in replaced.items() if name not in new}
        running.swap_layers(trainer, dense | new)
        if trainer.state.fn == "fit" and CHECKPOINT_KEY in checkpoint:
            names = list(checkpoint[CHECKPOINT_KEY]["parameters"])
            saved = checkpoint.get("optimizer_states", ())
            for optimizer, state in zip(trainer.optimizers, saved, strict=False):
                groups = [names.pop(0) for _ in state["param_groups"][: len(names)]]
                arrange_on_loading(optimizer, groups, module)

    def _layers_of(self, checkpoint: dict[str, Any]) -> dict[str, NMDLayer]:
        module = self._trainer.lightning_module
        names, matrices = layers_by_key(module), matrices_in(checkpoint)
        if unknown := sorted(matrices.keys() - names.keys()):
            raise ValueError(
                f"The checkpoint has a packed layer {unknown[0]}, but this module has none."
            )
        return running.packed_layers(module, {names[key]: matrices[key] for key in matrices})


def _dense_weight(layer: NMDLayer) -> Tensor:
    with torch.no_grad():
        return layer.weight.clone(memory_format=torch.contiguous_format)


def _finetuned_groups(checkpoint: dict[str, Any]) -> list[list[dict[str, Any]]]:
    """For each optimizer, the groups that a finetuning callback has kept."""
    states = (s for s in checkpoint.get("callbacks", {}).values() if isinstance(s, dict))
    return [groups for state in states for groups in state.get(_FINETUNING_GROUPS, {}).values()]

"""Checkpoints that load with or without this package.

A checkpoint's ``state_dict`` holds each replaced layer as the dense layer with the same outputs,
so the module's own class loads it. The packed matrices lie beside it.
"""

from __future__ import annotations

import copy
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import CheckpointIO

from ..nn.layers.base import NMDLayer
from ..nn.serialization import CHECKPOINT_FORMAT, CHECKPOINT_KEY, matrices_in, packed_state
from . import trainer as running


class PackedCheckpoints(CheckpointIO):
    """Wraps the Trainer's own plugin.

    A callback's hooks would miss checkpoints of weights only, and would see a checkpoint only
    after the module had to load it.
    """

    def __init__(self, trainer: Trainer) -> None:
        inner = trainer.strategy.checkpoint_io
        self._inner: CheckpointIO = inner._inner if isinstance(inner, PackedCheckpoints) else inner
        self._trainer = trainer
        self._waiting: dict[str, Any] | None = None

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        state, matrices = copy.copy(checkpoint["state_dict"]), {}
        for name, layer in self._replaced().items():
            # Not rounded to float16, so that a resumed fit goes on exactly.
            held = layer.matrix.state_dict(keep_vars=True)
            if f"{name}.matrix.layout" in state:
                matrices[name] = {key: value.detach() for key, value in held.items()}
                for key in held:
                    del state[f"{name}.matrix.{key}"]
                with torch.no_grad():
                    state[f"{name}.weight"] = layer.weight.contiguous()
        kept = {
            "format": CHECKPOINT_FORMAT,
            "matrices": matrices,
            "parameters": running.parameter_names(self._trainer),
        }
        checkpoint = checkpoint | {"state_dict": state, CHECKPOINT_KEY: kept}
        self._inner.save_checkpoint(checkpoint, path, storage_options=storage_options)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Also gives the module the layers that the checkpoint is for."""
        checkpoint = self._inner.load_checkpoint(path, *args, **kwargs)
        matrices = matrices_in(checkpoint)
        running.swap_layers(
            self._trainer, {name: layer.to_dense() for name, layer in self._replaced().items()}
        )
        if self._trainer.state.fn == "fit":
            # configure_optimizers must see the module as it did the first time.
            self._waiting = checkpoint.get(CHECKPOINT_KEY)
            return checkpoint
        running.install(self._trainer, matrices)
        return checkpoint | {"state_dict": packed_state(checkpoint)}

    def finish_resuming(self) -> None:
        """Call once the optimizers exist, before they load their state."""
        if self._waiting is not None:
            running.install(self._trainer, self._waiting["matrices"])
            running.arrange_parameters(self._trainer, self._waiting["parameters"])
            self._waiting = None

    def remove_checkpoint(self, path: Any) -> None:
        self._inner.remove_checkpoint(path)

    def teardown(self) -> None:
        self._inner.teardown()

    def _replaced(self) -> dict[str, NMDLayer]:
        """The layers that the module's own class would build dense."""
        modules = self._trainer.lightning_module.named_modules(remove_duplicate=False)
        return {name: m for name, m in modules if isinstance(m, NMDLayer) and m._from_callback}

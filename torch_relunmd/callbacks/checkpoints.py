"""Checkpoints that load with or without this package.

A checkpoint's ``state_dict`` holds each replaced layer as the dense layer with the same outputs,
so the module's own class loads it. The packed matrices lie beside it. A small checkpoint has
only those.

When a fit ends, its layers lose their unrounded copies, or are only then compressed. A checkpoint
from after that also holds what was lost, so that further epochs go on as if it had not ended.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import CheckpointIO
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..io.checksum import checksum
from ..io.container import NEWEST_VERSION
from ..nn.checkpoint_format import CHECKPOINT_KEY, check_checkpoint, packed_state, with_checksums
from ..nn.layers.experts import dense_name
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
        is_ours = isinstance(inner, PackedCheckpoints)
        self._inner: CheckpointIO = vars(inner)["_inner"] if is_ours else inner
        # The checksum of the module when its fit had ended, and what it was just before.
        self._ending: tuple[str, dict[str, Any]] | None = getattr(inner, "_ending", None)
        self._trainer, self._small = trainer, small
        self._waiting: dict[str, Any] | None = None
        self._may_resume = True

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        state, kept = copy.copy(checkpoint["state_dict"]), self._described(checkpoint["state_dict"])
        for name in [name for name in state if _layer_key(name) in kept["matrices"]]:
            del state[name]
        if not self._small:
            state.update(_dense_weights(self._trainer.lightning_module, kept["markers"]))
        checkpoint = checkpoint | {"state_dict": state, CHECKPOINT_KEY: kept}
        if "optimizer_states" in checkpoint and (before := self._unfinished()):
            checkpoint["optimizer_states"] = before.pop("optimizer_states")
            before["weights"] = {k: v for k, v in before["weights"].items() if k in state}
            kept["unfinished"] = before
        checkpoint = with_checksums(checkpoint)
        self._inner.save_checkpoint(checkpoint, path, storage_options=storage_options)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Also gives the module the layers that the checkpoint is for."""
        checkpoint, trainer = self._inner.load_checkpoint(path, *args, **kwargs), self._trainer
        check_checkpoint(checkpoint, path)
        # Any later load is from within the fit, as when LearningRateFinder goes back.
        resumes = trainer.state.fn == "fit" and self._may_resume
        self._may_resume, self._ending = False, None
        if not resumes:
            self._install(checkpoint)
            return checkpoint | {"state_dict": packed_state(checkpoint)}
        # configure_optimizers must see the module as it did the first time.
        self._install({})
        state, dense = copy.copy(checkpoint["state_dict"]), trainer.lightning_module.state_dict()
        if kept := checkpoint.get(CHECKPOINT_KEY):
            self._waiting = checkpoint | {CHECKPOINT_KEY: kept.get("unfinished", kept)}
            state.update(self._waiting[CHECKPOINT_KEY].get("weights", {}))
            # A small checkpoint has no dense weights. Any will do until the packed layers come.
            for name in dense.keys() & state.keys() & kept.get("markers", {}).keys():
                state[name] = state[name] if state[name].numel() else dense[name]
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
        elif before := self._unfinished():  # the same Trainer goes on
            self._install({CHECKPOINT_KEY: before})
            self._trainer.lightning_module.load_state_dict(before["weights"], strict=False)
        self._ending = None

    @contextmanager
    def ending(self) -> Iterator[None]:
        """Remember what the module and its optimizers lose meanwhile."""
        module, strategy = self._trainer.lightning_module, self._trainer.strategy
        held = module.state_dict(keep_vars=True)
        before = self._described(module.state_dict())
        before["optimizer_states"] = [*map(strategy.optimizer_state, self._trainer.optimizers)]
        yield
        staying = {*module.parameters()}
        lost = {k: p for k, p in held.items() if isinstance(p, nn.Parameter) and p not in staying}
        if lost and not self._small:
            before["weights"] = {k: p for k, p in lost.items() if ".matrix." not in k}
            before = tree_map_only(Tensor, lambda tensor: tensor.detach().cpu(), before)
            self._ending = checksum(module.state_dict()), before

    def remove_checkpoint(self, path: Any) -> None:
        self._inner.remove_checkpoint(path)

    def teardown(self) -> None:
        self._inner.teardown()

    def _unfinished(self) -> dict[str, Any] | None:
        """What was lost when the fit ended, unless the module has changed since."""
        if self._ending is None:
            return None
        then, lost = self._ending
        return dict(lost) if then == checksum(self._trainer.lightning_module.state_dict()) else None

    def _described(self, state: dict[str, Tensor]) -> dict[str, Any]:
        module = self._trainer.lightning_module
        replaced, matrices, markers = running.replaced_layers(module), {}, {}
        for key, name in layers_by_key(module).items():
            if name in replaced and f"{key}.matrix.layout" in state:
                # As they are held, so that a resumed fit goes on exactly.
                held = replaced[name].matrix.state_dict(keep_vars=True)
                matrices[key] = {part: value.detach() for part, value in held.items()}
                marker = dense_name(f"{key}.weight")
                markers[marker] = state[marker]
        return {
            "format": NEWEST_VERSION,
            "matrices": matrices,
            "markers": markers,
            "parameters": arrangement(self._trainer.optimizers, module),
            "frozen": [name for name, p in module.named_parameters() if not p.requires_grad],
        }

    def _install(self, checkpoint: dict[str, Any]) -> None:
        """Its packed layers, and dense ones where it has none."""
        trainer = self._trainer
        running.install_layers(trainer, packed_state(checkpoint | {"state_dict": {}}), only=True)
        if trainer.state.fn != "fit":
            running.train_values(trainer, False)
        elif CHECKPOINT_KEY in checkpoint:
            names = list(checkpoint[CHECKPOINT_KEY]["parameters"])
            saved = checkpoint.get("optimizer_states", ())
            for optimizer, state in zip(trainer.optimizers, saved, strict=False):
                groups = [names.pop(0) for _ in state["param_groups"][: len(names)]]
                arrange_on_loading(optimizer, groups, trainer.lightning_module)


def _layer_key(name: str) -> str:
    """Of an entry that a dense layer lacks: a part of a matrix, or the marker of one expert."""
    is_experts = dense_name(name) != name
    return name.rpartition(".matrix.")[0] or (name.removesuffix(".weight") if is_experts else "")


def _dense_weights(module: nn.Module, markers: dict[str, Tensor]) -> dict[str, Tensor]:
    weights, found = {}, {}
    for key, name in layers_by_key(module).items():
        if (marker := dense_name(f"{key}.weight")) in markers and marker not in weights:
            owner, _, attribute = dense_name(f"{name}.weight").rpartition(".")
            if (matrix := module.get_submodule(name).matrix) not in found:  # ties take no bytes
                with torch.no_grad():
                    weight = getattr(module.get_submodule(owner), attribute)
                    found[matrix] = weight.clone(memory_format=torch.contiguous_format)
            weights[marker] = found[matrix]
    return weights


def _finetuned_groups(checkpoint: dict[str, Any]) -> list[list[dict[str, Any]]]:
    """For each optimizer, the groups that a finetuning callback has kept."""
    states = (s for s in checkpoint.get("callbacks", {}).values() if isinstance(s, dict))
    return [groups for state in states for groups in state.get(_FINETUNING_GROUPS, {}).values()]

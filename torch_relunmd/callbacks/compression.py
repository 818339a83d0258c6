"""Compress a module's layers during a fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_warn

from .. import checks
from ..nn import Report
from ..nn.compression.planning import Options, plan
from ..nn.compression.report import Sizes, for_network
from ..nn.layers.experts import dense_name, stacks_in, unstacked
from ..nn.selectors import Selection, choose_layers, layers_by_key, read_selection
from ..nn.trace import Forward
from . import refusals
from . import trainer as running
from .checkpoints import PackedCheckpoints
from .frameworks import Callback


class NMDCompression(Callback):
    """Call ``nn.compress`` on the module during a fit, and train on.

    It serves one device and DDP. Checkpoints hold the replaced layers both packed and dense: the
    module's own ``load_from_checkpoint`` gives a dense model with the same outputs, and
    ``nn.load_compressed`` the compressed one. It logs under ``nmd/``. ``layers``, ``exclude``,
    ``forward``, ``half`` and ``effort`` are as in ``nn.compress``.

    Args:
        budget: As in ``nn.compress``.
        bits: In place of ``budget``, as in ``nn.compress``.
        epoch: Compress when this epoch starts.
        step: Compress before this optimizer step. With neither, it compresses when training ends.
        stages: Reach the budget in this many equal ratios.
        every: The epochs, or steps, from one stage to the next.
        calibration: Batches, such as a list or a DataLoader; they pass the same hooks as
            training batches do.
        train_values: Whether every rounded number trains on, or only the scales. While the fit
            runs, the first needs the memory of the dense weights. The default is to train them
            all, unless ``small_checkpoints`` is set.
        small_checkpoints: Leave the dense weights out of checkpoints, which are then as small as
            the compressed model. They resume and test, but ``load_from_checkpoint`` refuses them.

    Attributes:
        report: That of the latest stage, or None.
    """

    _train_values, _small_checkpoints = True, False  # for one that was pickled without them

    def __init__(
        self,
        budget: float | None = None,
        *,
        bits: float | None = None,
        epoch: int | None = None,
        step: int | None = None,
        stages: int = 1,
        every: int = 1,
        layers: Selection | None = None,
        exclude: Selection = (),
        calibration: Iterable[Any] | None = None,
        forward: Forward | None = None,
        half: bool = True,
        effort: float = 1.0,
        train_values: bool | None = None,
        small_checkpoints: bool = False,
    ) -> None:
        if train_values and small_checkpoints:
            raise ValueError(
                "Training every value needs a dense copy in each checkpoint; drop train_values or "
                "small_checkpoints."
            )
        self._train_values = not small_checkpoints if train_values is None else train_values
        self._small_checkpoints = small_checkpoints
        self._options = Options.checked(budget, bits, half, effort)
        if epoch is not None and step is not None:
            raise ValueError("Give epoch or step, not both.")
        self._epoch = None if epoch is None else checks.whole_number(epoch, "epoch", 0)
        self._step = None if step is None else checks.whole_number(step, "step", 0)
        self._stages = checks.whole_number(stages, "stages", 1)
        self._every = checks.whole_number(every, "every", 1)
        if self._stages > 1 and self._at_end:
            raise ValueError("stages needs an epoch or a step at which to begin.")
        if isinstance(calibration, Iterator):  # it must serve every stage and every fit
            calibration = list(calibration)
        self._layers = None if layers is None else read_selection(layers, "layers")
        self._exclude = read_selection(exclude, "exclude")
        self._calibration, self._forward = calibration, forward
        self.report: Report | None = None
        self._stages_done = 0

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        if sum(isinstance(other, NMDCompression) for other in callbacks) > 1:
            raise ValueError("A Trainer takes one NMDCompression; use its stages= and layers=.")
        if stage == "fit":
            refusals.check_strategy(trainer, "NMDCompression", "nn.compress")
            refusals.check_rewrapping(trainer)
            refusals.check_callbacks(callbacks)
            if next(pl_module.children(), None) is not None:  # else configure_model has yet to run
                self._chosen(pl_module)
            self.report, self._stages_done = None, 0
        trainer.strategy.checkpoint_io = PackedCheckpoints(trainer, self._small_checkpoints)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._at_end:
            refusals.check_optimizers(trainer, self._chosen(pl_module))
        if isinstance(checkpoints := trainer.strategy.checkpoint_io, PackedCheckpoints):
            checkpoints.finish_resuming()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        running.train_values(trainer, self._train_values)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._epoch is not None:
            self._compress_if_due(trainer, pl_module, trainer.current_epoch - self._epoch)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if self._step is not None:
            self._compress_if_due(trainer, pl_module, trainer.global_step - self._step)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        checkpoints = trainer.strategy.checkpoint_io
        with checkpoints.ending() if isinstance(checkpoints, PackedCheckpoints) else nullcontext():
            if self._at_end:
                self._compress_if_due(trainer, pl_module, 0)
            running.train_values(trainer, False)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_train_end(trainer, pl_module)  # a fit resumed from its last epoch never trains
        if self._stages_done < self._stages:
            rank_zero_warn(
                f"The fit ended after {self._stages_done} of NMDCompression's {self._stages} "
                "stages, so the budget was not reached; train for longer, or begin earlier."
            )

    def state_dict(self) -> dict[str, Any]:
        return {"stages_done": self._stages_done}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # A compression at the end is done again at the new end.
        self._stages_done = 0 if self._at_end else state_dict["stages_done"]

    @property
    def _at_end(self) -> bool:
        return self._epoch is None and self._step is None

    def _chosen(self, module: LightningModule) -> list[str]:
        with unstacked(module):
            return [*choose_layers(module, self._layers, self._exclude)]

    def _compress_if_due(self, trainer: Trainer, module: LightningModule, elapsed: int) -> None:
        stage = min(elapsed // self._every + 1, self._stages)
        if stage <= self._stages_done:
            return
        state, biases, report = running.from_first_process(
            trainer, "Compression", lambda: self._planned(trainer, module, stage)
        )
        before = Sizes.of(module)
        running.install_layers(trainer, state, biases)
        self.report, self._stages_done = for_network(report, module, before), stage
        running.train_values(trainer, self._train_values and not self._at_end)
        _log(trainer, self.report)

    def _planned(
        self, trainer: Trainer, module: LightningModule, stage: int
    ) -> tuple[dict[str, Any], dict[str, Any], Report]:
        """The new layers' ``state_dict``, their new biases, and the report."""
        options, batches = replace(self._options, progress=stage / self._stages), self._calibration
        batches = None if batches is None else running.as_in_training(trainer, batches)
        state: dict[str, Any] = {}
        with unstacked(module), trainer.precision_plugin.forward_context():
            chosen = choose_layers(module, self._layers, self._exclude)
            found = plan(module, chosen, options, batches, self._forward, False)
            stacks = stacks_in(module)
            for key, name in layers_by_key(module).items():
                if name in found.matrices:
                    state |= found.matrices[name].cpu().state_dict(prefix=f"{key}.matrix.")
                    if experts := stacks.get(name.rpartition(".")[0]):
                        state[dense_name(key)] = torch.empty(experts.marker_shape, device="cpu")
        return state, {name: bias.cpu() for name, bias in found.biases.items()}, found.report


def _log(trainer: Trainer, report: Report) -> None:
    if not report.layers:
        return
    metrics: dict[str, float] = {
        "nmd/bytes_before": report.bytes_before,
        "nmd/bytes_after": report.bytes_after,
        "nmd/budget": report.bytes_after / report.bytes_before,
        **{f"nmd/error/{layer.name}": layer.error for layer in report.layers},
    }
    for logger in trainer.loggers:
        logger.log_metrics(metrics, step=trainer.global_step)

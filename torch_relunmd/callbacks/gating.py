"""Gate a module's ReLU blocks after a fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ..nn.gating.api import Options, check_calibration, gate
from ..nn.gating.blocks import find_blocks
from ..nn.gating.layers import Predictor
from ..nn.gating.report import GateReport
from ..nn.gating.state import describe_gates, rebuild_gates, remove_gates
from ..nn.selectors import Selection, read_selection
from ..nn.trace.batches import Forward, as_batches, numbered_batches
from .frameworks import Callback
from .refusals import check_strategy
from .trainer import as_in_training, from_first_process


class NMDGating(Callback):
    """Call ``nn.gate`` on the module when a fit ends. A later fit trains it dense, and gates anew.

    By then Lightning has moved the module to the CPU, so that is where its speed is judged. A
    module with nothing to gate is refused before training. It serves one device and DDP.

    Checkpoints hold the dense module; ``nn.save_compressed`` keeps the gates. If the Trainer loads
    a checkpoint into a gated module, to test, validate or predict, the gates are fitted again.

    ``rank``, ``layers``, ``exclude``, ``forward``, ``max_error``, ``effort`` and ``force`` are as
    in ``nn.gate``.

    Args:
        keep: As in ``nn.gate``.
        calibration: Batches, such as a list or a DataLoader. They pass the same hooks as training
            batches do.

    Attributes:
        report: That of the latest gating, or None.
    """

    def __init__(
        self,
        keep: float = 0.2,
        *,
        rank: int | None = None,
        calibration: Iterable[Any] | None = None,
        layers: Selection | None = None,
        exclude: Selection = (),
        forward: Forward | None = None,
        max_error: float | None = None,
        effort: float = 1.0,
        force: bool = False,
    ) -> None:
        self._options = Options.checked(keep, rank, max_error, effort, force)
        check_calibration(calibration)
        batches = as_batches(calibration)
        self._calibration = list(batches) if isinstance(batches, Iterator) else batches
        self._layers = None if layers is None else read_selection(layers, "layers")
        self._exclude = read_selection(exclude, "exclude")
        self._forward = forward
        self._on_load: RemovableHandle | None = None
        self._lost_gates = False
        self.report: GateReport | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            check_strategy(trainer, "NMDGating", "nn.gate")
            remove_gates(pl_module)
            self.report, self._lost_gates = None, False
        elif describe_gates(pl_module):
            register: Any = pl_module.register_load_state_dict_pre_hook
            self._on_load = register(self._before_loading)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._on_load is not None:
            self._on_load.remove()
            self._on_load = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _, first = next(numbered_batches(self._calibration))
        one_batch = as_in_training(trainer, [first])
        find_blocks(pl_module, one_batch, self._layers, self._exclude, self._forward)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._gate(trainer, pl_module)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._lost_gates:
            self._gate(trainer, pl_module)

    on_validation_start = on_predict_start = on_test_start

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        for key in _predictor_state(pl_module):
            checkpoint["state_dict"].pop(key, None)

    def _before_loading(self, module: nn.Module, state: dict[str, Tensor], *_: object) -> None:
        if not _predictor_state(module).keys() <= state.keys():
            remove_gates(module)
            self._lost_gates = True

    def _gate(self, trainer: Trainer, module: LightningModule) -> None:
        def gated() -> tuple[GateReport, Any, dict[str, Tensor]]:
            report = gate(
                module,
                calibration=as_in_training(trainer, self._calibration),
                layers=self._layers,
                exclude=self._exclude,
                forward=self._forward,
                **asdict(self._options),
            )
            state = {key: value.cpu() for key, value in _predictor_state(module).items()}
            return report, describe_gates(module), state

        self.report, description, state = from_first_process(trainer, "Gating", gated)
        self._lost_gates = False
        if not trainer.is_global_zero:
            rebuild_gates(module, description)
            for key, buffer in _predictor_state(module).items():
                buffer.copy_(state[key])


def _predictor_state(module: nn.Module) -> dict[str, Tensor]:
    """The entries of its ``state_dict`` that the gates add."""
    predictors = (part for part in module.modules() if isinstance(part, Predictor))
    added = {id(buffer) for predictor in predictors for buffer in predictor.buffers()}
    state = module.state_dict(keep_vars=True)
    return {key: value for key, value in state.items() if id(value) in added}

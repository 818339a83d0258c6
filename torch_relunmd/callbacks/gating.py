"""Gate a module's ReLU blocks, or its attention, after a fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from functools import partial
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ..nn.attention_gates import api as attention
from ..nn.attention_gates.gate import KeyGate
from ..nn.gating.api import Options, check_calibration, gate
from ..nn.gating.blocks import find_blocks
from ..nn.gating.layers import Predictor
from ..nn.gating.state import describe_gates, rebuild_gates, remove_gates
from ..nn.selectors import Selection, read_selection
from ..nn.trace.batches import Forward, as_batches, numbered_batches
from .frameworks import Callback
from .refusals import check_strategy
from .trainer import as_in_training, from_first_process


class NMDGating(Callback):
    """Call ``nn.gate``, or with ``keys`` ``nn.gate_attention``, on the module when a fit ends.

    By then Lightning has moved the module to the CPU, so that is where its speed is judged. A
    module with nothing to gate is refused before training. A later fit trains it dense, and gates
    anew. It serves one device and DDP.

    Checkpoints hold the dense module; ``nn.save_compressed`` keeps the gates. If the Trainer loads
    a checkpoint into a gated module, to test, validate or predict, the gates are fitted again.

    ``rank``, ``layers``, ``exclude``, ``forward``, ``max_error``, ``effort`` and ``force`` are as
    in those functions.

    Args:
        keep: As in ``nn.gate``.
        keys: As in ``nn.gate_attention``. To gate the ReLU blocks too, add a second callback.
        context: As in ``nn.gate_attention``.
        calibration: Batches, such as a list or a DataLoader. They pass the same hooks as training
            batches do.

    Attributes:
        report: That of the latest gating, or None.
    """

    def __init__(
        self,
        keep: float = 0.2,
        *,
        keys: int | None = None,
        context: int | None = None,
        rank: int | None = None,
        calibration: Iterable[Any] | None = None,
        layers: Selection | None = None,
        exclude: Selection = (),
        forward: Forward | None = None,
        max_error: float | None = None,
        effort: float = 1.0,
        force: bool = False,
    ) -> None:
        if keys is None and context is not None:
            raise ValueError("context is for gating attention; pass keys= too.")
        self._options = (
            Options.checked(keep, rank, max_error, effort, force)
            if keys is None
            else attention.Options.checked(keys, rank, context, max_error, effort, force)
        )
        check_calibration(calibration)
        batches = as_batches(calibration)
        self._calibration = list(batches) if isinstance(batches, Iterator) else batches
        self._layers = None if layers is None else read_selection(layers, "layers")
        self._exclude = read_selection(exclude, "exclude")
        self._forward = forward
        self._on_load: RemovableHandle | None = None
        self._lost_gates = False
        self.report: Any = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            check_strategy(trainer, "NMDGating", "nn.gate")
            remove_gates(pl_module)
            self.report, self._lost_gates = None, False
        elif describe_gates(pl_module):
            register: Any = pl_module.register_load_state_dict_pre_hook
            self._on_load = register(partial(self._before_loading, {*_gate_state(pl_module)}))

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self._on_load is not None:
            self._on_load.remove()
            self._on_load = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _, first = next(numbered_batches(self._calibration))
        one_batch = as_in_training(trainer, [first])
        arguments = pl_module, one_batch, self._layers, self._exclude, self._forward
        if isinstance(self._options, Options):
            find_blocks(*arguments)
        else:
            attention.sampled_layers(*arguments, self._options, tokens=1)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._gate(trainer, pl_module)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._lost_gates:
            self._gate(trainer, pl_module)

    on_validation_start = on_predict_start = on_test_start

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        for key in _gate_state(pl_module):
            checkpoint["state_dict"].pop(key, None)

    def _before_loading(
        self, needed: set[str], module: nn.Module, state: dict[str, Tensor], *_: object
    ) -> None:
        if not needed <= state.keys():
            remove_gates(module)
            self._lost_gates = True

    def _gate(self, trainer: Trainer, module: LightningModule) -> None:
        def gated() -> tuple[Any, Any, list[dict[str, Tensor]]]:
            function = gate if isinstance(self._options, Options) else attention.gate_attention
            report = function(
                module,
                calibration=as_in_training(trainer, self._calibration),
                layers=self._layers,
                exclude=self._exclude,
                forward=self._forward,
                **asdict(self._options),
            )
            states = [{k: v.cpu() for k, v in x.named_buffers()} for x in _gates(module)]
            return report, describe_gates(module), states

        self.report, description, states = from_first_process(trainer, "Gating", gated)
        self._lost_gates = False
        if not trainer.is_global_zero:
            rebuild_gates(module, description)
            for part, state in zip(_gates(module), states, strict=True):
                part.load_state_dict(state)


def _gates(module: nn.Module) -> list[nn.Module]:
    return [part for part in module.modules() if isinstance(part, Predictor | KeyGate)]


def _gate_state(module: nn.Module) -> dict[str, Tensor]:
    """The entries of its ``state_dict`` that the gates add."""
    added = {id(buffer) for part in _gates(module) for buffer in part.buffers()}
    state = module.state_dict(keep_vars=True)
    return {key: value for key, value in state.items() if id(value) in added}

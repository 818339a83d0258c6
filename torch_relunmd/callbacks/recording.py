"""Record attention while a Trainer runs."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from .. import checks
from ..nn.attention.recorder import Recordings
from ..nn.selectors import Selection

_STAGES = "train", "validate", "test", "predict"


class AttentionRecorder(Recordings, Callback):
    """``nn.AttentionRecorder`` for the batches of a Trainer, in its first process.

    Args:
        every_n_steps: In training, a step is the Trainer's ``global_step``. Elsewhere it counts
            batches, on through later epochs. A step that comes again replaces its record.
        stage: "train", "validate", "test" or "predict". The sanity run is not recorded.
    """

    def __init__(
        self,
        layers: Selection | None = None,
        *,
        nbytes: int = 32768,
        samples: int = 1,
        effort: float = 1.0,
        every_n_steps: int = 100,
        stage: str = "train",
    ) -> None:
        super().__init__(layers, nbytes, samples, effort)
        if stage not in _STAGES:
            raise ValueError(f"stage must be one of {', '.join(_STAGES)}, but is {stage!r}.")
        self._every = checks.whole_number(every_n_steps, "every_n_steps", 1)
        self._stage, self._batches, self._undo = stage, 0, ExitStack()
        self._last_step: int | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._last_step = None
        if next(pl_module.children(), None) is not None:  # else configure_model has yet to run
            self._find(pl_module)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any
    ) -> None:
        self._begin("train", trainer, pl_module)

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any
    ) -> None:
        self._begin("validate", trainer, pl_module)

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any
    ) -> None:
        self._begin("test", trainer, pl_module)

    def on_predict_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any
    ) -> None:
        self._begin("predict", trainer, pl_module)

    def _begin(self, stage: str, trainer: Trainer, pl_module: LightningModule) -> None:
        if stage != self._stage or trainer.sanity_checking or not trainer.is_global_zero:
            return
        step = trainer.global_step if stage == "train" else self._batches
        self._batches += 1
        if step % self._every == 0 and step != self._last_step:
            self._last_step = step
            self._records.pop(step, None)
            self._undo.enter_context(self._watching(pl_module, lambda: step))

    def _end(self, *_: Any, **__: Any) -> None:
        self._undo.close()

    on_train_batch_end = on_validation_batch_end = on_test_batch_end = _end
    on_predict_batch_end = on_exception = teardown = _end

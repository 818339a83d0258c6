"""Record attention while a Trainer runs."""

from __future__ import annotations

import multiprocessing
import os
import re
import shutil
import tempfile
import uuid
import weakref
from contextlib import ExitStack
from functools import wraps
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from .. import checks, plot
from ..extras import optional_module
from ..io.atomic import replacing
from ..io.container import read_container
from ..io.records import Folder, Records, records_in, write_records
from ..nn.attention.networks import made_visible
from ..nn.attention.recorder import Recorder
from ..nn.attention.watcher import Layers, Watcher, chosen_layers
from ..nn.selectors import Selection
from .frameworks import Callback

_STAGES = {
    "train": "training_step",
    "validate": "validation_step",
    "test": "test_step",
    "predict": "predict_step",
}
_FILE = "records.safetensors"


class AttentionRecorder(Recorder, Callback):
    """``nn.AttentionRecorder`` for the batches of a Trainer, in its first process.

    Where the Trainer spawns or forks that process, the records come back when it ends.
    ``layers``, ``nbytes``, ``samples``, ``effort`` and ``tokenizer`` are as in that class.

    Args:
        every_n_steps: In training, a step is the Trainer's ``global_step``. Elsewhere it counts
            batches, on through later epochs. A step that comes again replaces its record.
        stage: "train", "validate", "test" or "predict". The sanity run is not recorded.
        folder: Each step is written there as it ends, and is not kept in memory. A resumed fit goes
            on in it, but a new fit refuses a folder that holds steps.
        pictures: Whether to log each recorded layer's ``plot.attention``: to TensorBoard or Weights
            & Biases, or else as PNG files in "attention", within the logger's folder.
    """

    _pictures = False

    def __init__(
        self,
        layers: Selection | None = None,
        *,
        nbytes: int = 32768,
        samples: int = 1,
        effort: float | None = None,
        every_n_steps: int = 100,
        stage: str = "train",
        tokenizer: Any = None,
        folder: str | os.PathLike[str] | None = None,
        pictures: bool = False,
    ) -> None:
        super().__init__(layers, nbytes, samples, effort, tokenizer, folder)
        if pictures:  # so that it fails before the work
            optional_module("matplotlib", "matplotlib", "plot")
        if stage not in _STAGES:
            raise ValueError(f"stage must be one of {', '.join(_STAGES)}, but is {stage!r}.")
        self._every = checks.whole_number(every_n_steps, "every_n_steps", 1)
        self._stage, self._pictures, self._undo = stage, pictures, ExitStack()
        self._batches = 0 if stage == "train" else max(self._records, default=-1) + 1
        self._last_step: int | None = None
        self._folder, self._hands_back = _unused_folder(self), False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._last_step = None
        if next(pl_module.children(), None) is not None:  # else configure_model has yet to run
            chosen_layers(pl_module, self._selectors)
        if trainer.strategy.launcher is None or multiprocessing.parent_process() is None:
            self._read()
        elif trainer.is_global_zero:
            self._hands_back = True
            self._take_in()

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any
    ) -> None:
        self._undo.close()  # a batch that was skipped has no end
        stage = self._stage
        if trainer.state.stage != stage or not trainer.is_global_zero:
            return
        step = trainer.global_step if stage == "train" else self._batches
        if not (step or self._batches) and self._records:
            raise ValueError(
                "The recorder's folder holds the steps of another fit; resume that fit with "
                "ckpt_path=, or choose another folder."
            )
        self._batches += 1
        if step % self._every == 0 and step != self._last_step:
            self._last_step = step
            # For the whole batch, since checkpointing runs layers again in the backward pass.
            self._undo.enter_context(made_visible(pl_module))
            self._watch_next_call(pl_module, _STAGES[stage], step)

    on_validation_batch_start = on_test_batch_start = on_predict_batch_start = on_train_batch_start

    def _watch_next_call(self, module: LightningModule, name: str, step: int) -> None:
        """Only the step itself: neither the optimizer nor other callbacks meet our hooks."""
        method, replaced = getattr(module, name), vars(module).get(name)

        def restore() -> None:
            vars(module).pop(name, None)
            if replaced is not None:
                vars(module)[name] = replaced

        @wraps(method)
        def watched(*args: Any, **kwargs: Any) -> Any:
            restore()
            watcher = Watcher(module, self._selectors, self._packed, keep)
            with watcher.tracer.watching() as tracer:
                result = tracer.run(method, *args, **kwargs)
            watcher.report(any_records=bool(self._records))
            if self._pictures:
                self._draw(module.trainer, step)
            return result

        def keep(_: object, layers: Layers) -> None:
            self._store(step, layers, afresh=True)

        # Lightning reads the step's signature through one wrapper, and no more.
        watched.__wrapped__ = getattr(method, "__wrapped__", method)
        self._undo.callback(restore)
        vars(module)[name] = watched

    def _draw(self, trainer: Trainer, step: int) -> None:
        figures = optional_module("matplotlib.figure", "matplotlib", "plot")
        for layer in self._records.get(step, ()):
            figure = plot.attention(self, step, layer, figure=figures.Figure(layout="constrained"))
            _log_picture(trainer, layer or "network", figure, step)

    def _end(self, *_: Any, **__: Any) -> None:
        self._undo.close()

    on_train_batch_end = on_validation_batch_end = on_test_batch_end = _end
    on_predict_batch_end = on_exception = _end

    def teardown(self, *_: Any, **__: Any) -> None:
        self._undo.close()
        if self._hands_back:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            unwritten = {} if isinstance(self._records, Folder) else self._records
            write_records(unwritten, self._folder / _FILE, batches=str(self._batches))

    def _read(self) -> Records:
        if not self._hands_back and self._take_in():
            shutil.rmtree(self._folder)
            self._folder = _unused_folder(self)
        return self._records

    def _take_in(self) -> bool:
        """Add what a child process has left, if any."""
        if not (self._folder / _FILE).exists():
            return False
        tensors, metadata = read_container(self._folder / _FILE)
        self._records.update(records_in(tensors))
        self._batches = int(metadata["batches"])
        return True

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {"_undo": ExitStack(), "_hands_back": False}
        if get_spawning_popen() is not None:
            return state if isinstance(self._records, Folder) else state | {"_records": {}}
        del state["_folder"]  # a copy has children of its own
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_hands_back": False} | state)
        if "_folder" not in state:
            self._folder = _unused_folder(self)


def _log_picture(trainer: Trainer, layer: str, figure: Any, step: int) -> None:
    logger: Any
    taken = False
    for logger in trainer.loggers:
        if hasattr(logger, "log_image"):
            logger.log_image(f"attention/{layer}", [figure], step=step)
        elif hasattr(getattr(logger, "experiment", None), "add_figure"):
            logger.experiment.add_figure(f"attention/{layer}", figure, step, close=False)
        else:
            continue
        taken = True
    if not taken:
        # The Trainer's own log_dir waits for the other processes, which are not drawing.
        logs = getattr(trainer.logger, "log_dir", None) or trainer.default_root_dir
        (folder := Path(logs) / "attention").mkdir(parents=True, exist_ok=True)
        with replacing(
            folder / "{}-step-{}.png".format(re.sub(r"[^\w.#]", "_", layer), step)
        ) as file:
            figure.savefig(file, format="png")


def _unused_folder(owner: object) -> Path:
    """Where a process that the Trainer spawns or forks leaves its records for ``owner``."""
    folder = Path(tempfile.gettempdir()) / f"relunmd-{uuid.uuid4().hex}"
    weakref.finalize(owner, _remove, folder, os.getpid())
    return folder


def _remove(folder: Path, process: int) -> None:
    if os.getpid() == process:
        shutil.rmtree(folder, ignore_errors=True)

"""The recorder in a Trainer. Run as a script, it fits in processes that the Trainer starts."""

import copy
import os
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import lightning
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.callbacks import AttentionRecorder

pytestmark = pytest.mark.filterwarnings(
    "ignore:::lightning", "ignore:::pytorch_lightning", "ignore::FutureWarning"
)

X = torch.randn(8, 6, 16, generator=torch.Generator().manual_seed(0))


class Steps:
    """Attention in the module's own code, reached without a call of the module."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.keys = nn.Linear(16, 16)

    def training_step(self, batch):
        output = functional.scaled_dot_product_attention(batch, self.keys(batch), batch, None, 0.2)
        return functional.mse_loss(output, batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


class Net(Steps, lightning.LightningModule):
    pass


def fit(net, *callbacks, package=lightning, ckpt_path=None, **options):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    trainer = package.Trainer(
        accelerator="cpu", max_epochs=2, callbacks=list(callbacks), enable_checkpointing=False,
        use_distributed_sampler=False, **quiet | options,
    )  # fmt: skip
    trainer.fit(net, torch.utils.data.DataLoader(X, 4), ckpt_path=ckpt_path)
    return net


def new_recorder(**options):
    return AttentionRecorder(nbytes=500, effort=0, every_n_steps=2, **options)


def assert_recorded(recorder):
    assert recorder.steps == [0, 2]
    wanted = (X[0] @ Net().keys(X[0]).T / 4).softmax(-1).detach()
    assert_close(recorder.get(0, 0, 0), wanted, atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", ["lightning.pytorch", "pytorch_lightning"])
def test_either_trainer_records_and_trains_as_it_would(name):
    package, recorder = import_module(name), new_recorder()
    build = type("Module", (Steps, package.LightningModule), {})
    net = fit(build(), recorder, package=package)
    assert_recorded(recorder)
    assert torch.equal(net.keys.weight, fit(build(), package=package).keys.weight)
    assert "training_step" not in vars(net)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_module():
    recorder = new_recorder()
    fit(torch.compile(Net(), backend="eager"), recorder)
    assert_recorded(recorder)


@pytest.mark.parametrize(
    ("stage", "steps"),
    [("train", [0, 1]), ("validate", [0, 1, 2]), ("test", [0]), ("predict", [0])],
)
def test_only_the_named_stage_is_recorded_and_not_the_sanity_run(stage, steps):
    class Staged(Net):
        validation_step = test_step = predict_step = Steps.training_step

    net, recorder = Staged(), AttentionRecorder(nbytes=500, effort=0, every_n_steps=1, stage=stage)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=1, callbacks=[recorder], logger=False,
        enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
    )  # fmt: skip
    loader = torch.utils.data.DataLoader
    trainer.fit(net, loader(X, 4), loader(X, 3))
    trainer.test(net, loader(X, 8), verbose=False)
    trainer.predict(net, loader(X, 8))
    assert recorder.steps == steps


def test_a_compression_in_a_recorded_step_finds_no_hooks():
    recorder = new_recorder(layers="keys")
    net = fit(Net(), recorder, nmd.callbacks.NMDCompression(0.5, step=2, effort=0))
    assert isinstance(net.keys, nmd.nn.NMDLinear)
    assert recorder.steps == [0, 2]


def test_a_module_without_attention_is_refused_and_left_as_it_was():
    class Plain(Net):
        def training_step(self, batch):
            return self.keys(batch).sum()

    net = Plain()
    with pytest.raises(ValueError, match="No attention was found"):
        fit(net, new_recorder())
    assert "training_step" not in vars(net)
    assert not net._forward_hooks


def test_a_folder_is_written_as_the_fit_goes_and_a_resumed_fit_goes_on_in_it(tmp_path):
    class Stop(lightning.Callback):
        def on_train_epoch_end(self, trainer, _):
            trainer.save_checkpoint(tmp_path / "fit.ckpt")
            raise RuntimeError("stopped")

    with pytest.raises(RuntimeError, match="stopped"):
        fit(Net(), new_recorder(folder=tmp_path / "run"), Stop())
    assert nmd.load(tmp_path / "run").steps == [0]
    with pytest.raises(ValueError, match="another fit"):
        fit(Net(), new_recorder(folder=tmp_path / "run"))
    fit(Net(), recorder := new_recorder(folder=tmp_path / "run"), ckpt_path=tmp_path / "fit.ckpt")
    nmd.save(recorder, tmp_path / "whole")
    for recording in recorder, nmd.load(tmp_path / "run"), nmd.load(tmp_path / "whole"):
        assert_recorded(recording)


@pytest.mark.parametrize("takes", ["log_image", "add_figure", "none"])
def test_pictures_go_to_a_logger_that_takes_them_or_else_to_files(tmp_path, takes):
    logger, logged = lightning.pytorch.loggers.CSVLogger(tmp_path, version=0), []
    if takes == "log_image":
        logger.log_image = lambda key, images, step: logged.append((key, images[0], step))
    elif takes == "add_figure":
        logger.experiment.add_figure = lambda *given, close: logged.append(given)
    fit(Net(), new_recorder(pictures=True), logger=logger)
    files = sorted(path.name for path in tmp_path.glob("*/version_0/attention/*"))
    assert files == [f"network-step-{step}.png" for step in (0, 2) if takes == "none"]
    assert [(key, figure.get_suptitle(), step) for key, figure, step in logged] == [
        ("attention/network", f"the network, step {step}", step) for step in (0, 2) if not files
    ]


def test_records_come_back_from_forked_and_spawned_processes(tmp_path):
    # In a fresh process: a fork hangs once OpenMP has started its threads.
    alone = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "TMPDIR": str(tmp_path)}
    command = sys.executable, __file__
    subprocess.run(command, env=os.environ | alone, cwd=tmp_path, check=True, timeout=300)
    assert not list(tmp_path.glob("relunmd-*"))


if __name__ == "__main__":
    fit(
        Net(), recorder := new_recorder(folder="run", pictures=True), strategy="ddp_fork", devices=2
    )
    assert_recorded(recorder)
    assert len(list(Path("attention").glob("*.png"))) == 2
    for strategy, devices in ("ddp_fork", 2), ("ddp_spawn", 1):
        recorder = new_recorder()
        twin = copy.deepcopy(recorder)
        fit(Net(), recorder, strategy=strategy, devices=devices)
        assert twin.steps == []
        assert_recorded(pickle.loads(pickle.dumps(recorder)))
        assert_recorded(recorder)

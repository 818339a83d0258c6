"""The compression callback beside Lightning's own tools, and other optimizers."""

import importlib

import lightning as L
import pytest
import torch
from callbacks.fits import DATA, Net, X, every_epoch, fit
from lightning.pytorch.callbacks import BackboneFinetuning, LearningRateFinder
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_relunmd as nmd
from torch_relunmd.nn import NMDLinear

pytestmark = pytest.mark.filterwarnings("ignore:::.*lightning", "ignore::FutureWarning")


def compression(**options):
    return nmd.callbacks.NMDCompression(0.3, **{"epoch": 1, "effort": 0} | options)


class Plain(Net):
    make = staticmethod(
        lambda net: torch.optim.Adam([p for p in net.parameters() if p.requires_grad], 0.01)
    )
    lr = 0.01

    def configure_optimizers(self):
        return self.make(self)


def with_optimizer(make):
    net = Plain()
    net.make = make
    return net


@pytest.mark.parametrize(
    "make",
    [
        lambda net: torch.optim.Muon([p for p in net.parameters() if p.ndim == 2]),
        lambda net: torch.optim.SparseAdam(net.parameters()),
        lambda net: torch.optim.LBFGS(net.parameters()),
    ],
)
def test_an_optimizer_that_cannot_carry_on_is_refused_before_training(make):
    net = with_optimizer(make)
    with pytest.raises(ValueError, match="Use another optimizer"):
        fit(compression(), net=net)
    assert net.global_step == 0


@pytest.mark.parametrize("kind", [torch.optim.Adagrad, torch.optim.Adafactor, torch.optim.Rprop])
def test_other_optimizers_carry_on(kind):
    nets = [
        fit(compression(), net=with_optimizer(lambda net: kind(net.named_parameters())), epochs=n)[
            0
        ]
        for n in (2, 4)
    ]
    early, late = (net.training_step(DATA.tensors) for net in nets)
    assert late < early


class WithBackbone(Plain):
    def __init__(self):
        super().__init__()
        self.backbone, self.body = self.body[:2], self.body[2]

    def forward(self, x):
        return self.body(self.backbone(x))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("saved", [1, 2])
def test_a_fit_with_backbone_finetuning_resumes(order, saved, tmp_path):
    def callbacks():
        return [BackboneFinetuning(2), compression()][::order]

    unbroken = fit(*callbacks(), every_epoch(tmp_path), net=WithBackbone())[0]
    resumed, trainer = fit(
        *callbacks(), net=WithBackbone(), ckpt_path=tmp_path / f"epoch={saved}.ckpt"
    )
    assert torch.equal(resumed(X), unbroken(X))
    trained = {p for group in trainer.optimizers[0].param_groups for p in group["params"]}
    assert trained == {*resumed.parameters()}


@pytest.mark.parametrize("epoch", [0, 2])
def test_the_learning_rate_finder_runs_before_or_after_the_compression(epoch, tmp_path):
    class Later(LearningRateFinder):
        def on_fit_start(self, *_):
            pass

        def on_train_epoch_start(self, trainer, module):
            if trainer.current_epoch == epoch and self.optimal_lr is None:
                before = module(X)
                self.lr_find(trainer, module)
                assert torch.equal(module(X), before)

    finder = Later(num_training_steps=3, update_attr=False)
    net, trainer = fit(compression(), finder, net=Plain(), epochs=5, default_root_dir=tmp_path)
    assert isinstance(net.body[0], NMDLinear)
    assert {*trainer.optimizers[0].param_groups[0]["params"]} == {*net.parameters()}


def test_resuming_from_the_last_epoch_still_compresses(tmp_path):
    unbroken = fit(compression(epoch=None), every_epoch(tmp_path), epochs=2)[0]
    resumed = fit(compression(epoch=None), epochs=2, ckpt_path=tmp_path / "epoch=1.ckpt")[0]
    assert isinstance(resumed.body[0], NMDLinear)
    assert torch.equal(resumed(X), unbroken(X))


def test_a_checkpoint_from_after_the_fit_trains_on(tmp_path):
    net, trainer = fit(compression(), epochs=2)
    assert sum(p.numel() for p in net.parameters()) < 200  # the unrounded copies are gone
    trainer.save_checkpoint(tmp_path / "end.ckpt")
    later = fit(compression(), epochs=5, ckpt_path=tmp_path / "end.ckpt")[0]
    assert later.training_step(DATA.tensors) < 0.7 * net.training_step(DATA.tensors)


class Checkpointed(Plain):
    def __init__(self):
        super().__init__()
        self.body = checkpoint_wrapper(self.body)


def test_checkpoints_load_under_activation_checkpointing(tmp_path):
    net = fit(compression(), every_epoch(tmp_path), net=Checkpointed(), epochs=3)[0]
    assert_close(Checkpointed.load_from_checkpoint(tmp_path / "epoch=2.ckpt")(X), net(X))
    resumed = fit(compression(), net=Checkpointed(), epochs=3, ckpt_path=tmp_path / "epoch=1.ckpt")[
        0
    ]
    assert torch.equal(resumed(X), net(X))


class Wide(Plain):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(20, 256), nn.Linear(256, 256), nn.Linear(256, 8))


def test_small_checkpoints_are_small_and_resume_exactly(tmp_path):
    def callback():
        return compression(small_checkpoints=True)

    net = fit(callback(), every_epoch(tmp_path), net=Wide(), epochs=3)[0]
    nmd.nn.save_compressed(net, tmp_path / "net")
    path = tmp_path / "epoch=2.ckpt"
    assert path.stat().st_size < 1.4 * (tmp_path / "net").stat().st_size
    resumed = fit(callback(), net=Wide(), epochs=3, ckpt_path=tmp_path / "epoch=1.ckpt")[0]
    assert torch.equal(resumed(X), net(X))
    assert torch.equal(nmd.nn.load_compressed(Wide(), path)(X), net(X))
    with pytest.raises(RuntimeError, match="size mismatch"):
        Wide.load_from_checkpoint(path)
    with pytest.raises(ValueError, match="drop train_values or"):
        compression(small_checkpoints=True, train_values=True)


@pytest.mark.parametrize("owner", ["module", "data"])
def test_calibration_batches_pass_the_hooks_of_training_batches(owner):
    seen = []

    class Hooks:
        def on_before_batch_transfer(self, batch, _):
            return batch[0] + 100, batch[1]

        def on_after_batch_transfer(self, batch, _):
            return batch[0] / 100, batch[1]

    class Data(*[Hooks][: owner == "data"], L.LightningDataModule):
        def train_dataloader(self):
            return DataLoader(DATA, 64)

    class Module(*[Hooks][: owner == "module"], Plain):
        validation_step = None

        def forward(self, x):
            seen.append(x)
            return self.body(x)

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    callbacks = [compression(calibration=[DATA.tensors])]
    L.Trainer(accelerator="cpu", max_epochs=2, callbacks=callbacks, **quiet).fit(Module(), Data())
    assert len(seen) == 3
    assert all(torch.equal(x, (X + 100) / 100) for x in seen)


def test_pytorch_lightning_serves_as_well(tmp_path):
    pl = importlib.import_module("pytorch_lightning")

    class Module(pl.LightningModule):
        forward, training_step = Net.forward, Net.training_step

        def __init__(self):
            super().__init__()
            self.body = Net().body

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    def fitted(**options):
        saving = pl.callbacks.ModelCheckpoint(
            tmp_path / str(len(options)), "{epoch}", save_top_k=-1
        )
        callbacks, net = [compression(calibration=[X]), saving], Module()
        trainer = pl.Trainer(accelerator="cpu", max_epochs=3, callbacks=callbacks, logger=False)
        trainer.fit(net, DataLoader(DATA, 16), **options)
        return net

    unbroken, resumed = fitted(), fitted(ckpt_path=tmp_path / "0" / "epoch=1.ckpt")
    assert isinstance(resumed.body[0], NMDLinear)
    assert torch.equal(resumed(X), unbroken(X))


def test_a_private_member_that_is_gone_is_named_before_the_fit(monkeypatch):
    trainer = L.Trainer(accelerator="cpu", devices=2, strategy="ddp", logger=False)
    monkeypatch.delattr(DistributedDataParallel, "_remove_autograd_hooks")
    with pytest.raises(ValueError, match="lack _remove_autograd_hooks"):
        compression().setup(trainer, Net(), "fit")

"""Gating after a fit, under either Lightning package."""

import pytest
import torch
from nn.attention_gates import decoders
from nn.gating.networks import QUICK, error, gated, is_dense, mlp, tokens
from torch import nn
from torch.utils.data import DataLoader

import torch_relunmd as nmd

pytestmark = pytest.mark.filterwarnings("default")

DATA = 255 * tokens(128)


@pytest.fixture(params=["lightning.pytorch", "pytorch_lightning"])
def lightning(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return pytest.importorskip(request.param)


def module_of(lightning):
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.trained_dense = mlp(), []

        def on_before_batch_transfer(self, batch, _):
            return batch / 255

        def forward(self, x):
            return self.net(x)

        def training_step(self, batch):
            self.trained_dense.append(is_dense(self))
            return self(batch).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    return Module()


def trainer_of(lightning, epochs=1, callback=None, **options):
    batches = iter([DATA[:0], DATA])
    callback = callback or nmd.callbacks.NMDGating(rank=3, calibration=batches, **QUICK)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(
        accelerator="cpu", max_epochs=epochs, callbacks=[callback], **quiet, **options
    )


def test_it_gates_the_trained_module_and_checkpoints_stay_dense(lightning):
    module, trainer = module_of(lightning), trainer_of(lightning)
    trainer.fit(module, DataLoader(DATA, 64))
    assert [row.name for row in trainer.callbacks[0].report.blocks] == ["net.0"]
    trainer.save_checkpoint("after.ckpt")
    dense, x = type(module).load_from_checkpoint("after.ckpt"), DATA / 255
    assert is_dense(dense)
    wanted = gated(dense, x, rank=3)(x)
    assert error(module(x), wanted) < 1e-6
    (predicted,) = trainer.predict(module, DataLoader(DATA, 128), ckpt_path="best")
    assert error(predicted, wanted) < 1e-6
    assert not module._load_state_dict_pre_hooks
    for epochs in 1, 2:  # from the last epoch, and with one more to go
        trainer_of(lightning, epochs).fit(module, DataLoader(DATA, 64), ckpt_path="after.ckpt")
        assert not is_dense(module)
    assert module.trained_dense == [True] * 4


def test_what_cannot_work_is_refused_before_training(lightning):
    with pytest.raises(ValueError, match="needs calibration"):
        nmd.callbacks.NMDGating()
    module = module_of(lightning)
    module.net[1] = nn.GELU()
    with pytest.raises(ValueError, match="fed a ReLU"):
        trainer_of(lightning).fit(module, DataLoader(DATA, 64))
    spawning = trainer_of(lightning, strategy="ddp_spawn", devices=1)
    with pytest.raises(ValueError, match="spawned"):
        spawning.callbacks[0].setup(spawning, module, "fit")
    assert not module.trained_dense


def test_keys_gate_the_attention_of_a_model_within(lightning):
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = decoders.tiny().train()

        def forward(self, tokens):
            return self.net(tokens, labels=tokens)

        def training_step(self, batch):
            assert not decoders.gates(self)
            return self(batch).loss

        def test_step(self, batch):
            assert len(decoders.gates(self)) == 2

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    module, batches = Module(), DataLoader(decoders.TOKENS, 5)
    callback = nmd.callbacks.NMDGating(keys=16, **decoders.QUICK)
    trainer = trainer_of(lightning, callback=callback)
    trainer.fit(module, batches)
    assert len(callback.report.layers) == 2
    wanted = decoders.decoded(module.net)
    trainer.test(module, batches, ckpt_path="best", verbose=False)  # which holds no gates
    assert torch.equal(decoders.decoded(module.net), wanted)
    nmd.nn.decompress(module)
    nmd.nn.gate_attention(module.net, 16, **decoders.QUICK)
    assert torch.equal(decoders.decoded(module.net), wanted)
    module.net = decoders.tiny("gemma2", "eager")
    with pytest.raises(ValueError, match="caps its scores"):
        trainer_of(lightning, callback=callback).fit(module, batches)

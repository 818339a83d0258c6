"""With a real Trainer."""

import copy
import pickle

import dense
import lightning as L
import pytest
import torch
from callbacks import fits
from callbacks.fits import DATA, Net, X, every_epoch, fit
from lightning.pytorch.callbacks import ModelPruning
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import ModelParallelStrategy
from processes.launch import torchrun
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_relunmd as nmd
from torch_relunmd.callbacks import AttentionRecorder, NMDCompression
from torch_relunmd.nn import NMDLinear

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning")

DENSE_BYTES = 4 * sum(p.numel() for p in Net().parameters())


def share(net):
    return sum(tensor.nbytes for tensor in net.state_dict().values()) / DENSE_BYTES


def assert_same(net, other):
    assert_close(dict(net.named_parameters()), dict(other.named_parameters()), rtol=0, atol=0)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true", "64-true"])
def test_it_compresses_and_trains_on(precision):
    early = fit(NMDCompression(0.3, epoch=1), epochs=2, precision=precision)[1]
    net, trainer = fit(NMDCompression(0.3, epoch=1, calibration=[X]), epochs=8, precision=precision)
    assert isinstance(net.body[0], NMDLinear)
    assert trainer.callback_metrics["loss"] < 0.8 * early.callback_metrics["loss"]
    weights, biases = trainer.optimizers[0].param_groups
    assert (
        {*weights["params"], *biases["params"]}
        == {*net.parameters()}
        == {*trainer.optimizers[0].state}
    )
    assert (weights["lr"], len(biases["params"])) == (pytest.approx(0.01 * 0.97**32), 2)


@pytest.mark.parametrize(
    ("options", "shares"),
    [
        ({"epoch": 0}, [0.25] * 4),
        ({"step": 9}, [1, 1, 0.25, 0.25]),
        ({"epoch": 1, "stages": 2, "every": 2}, [1, 0.5, 0.5, 0.25]),
        ({}, [1] * 4),
    ],
)
def test_it_keeps_to_its_schedule(options, shares):
    seen = []
    watch = L.pytorch.callbacks.LambdaCallback(
        on_train_epoch_end=lambda _, net: seen.append(share(net))
    )
    net, _ = fit(NMDCompression(0.25, **options), watch)
    assert seen == pytest.approx(shares, rel=0.1)
    assert 0.2 < share(net) <= 0.25


def test_checkpoints_change_nothing_and_resume_exactly(tmp_path):
    def callback():
        return NMDCompression(0.25, step=6, stages=2, every=4)

    unbroken, trainer = fit(callback())
    assert_same(fit(callback(), every_epoch(tmp_path))[0], unbroken)
    for epoch in range(3):  # before, between and after the stages
        net, resumed = fit(callback(), ckpt_path=tmp_path / f"epoch={epoch}.ckpt")
        assert_same(net, unbroken)
        assert_close(
            *(t.optimizers[0].state_dict()["state"] for t in (resumed, trainer)), rtol=0, atol=0
        )
        assert resumed.lr_scheduler_configs[0].scheduler.last_epoch == 16
    assert_same(fit(callback(), net=net, ckpt_path=tmp_path / "epoch=0.ckpt")[0], unbroken)


@pytest.mark.parametrize("weights_only", [False, True])
def test_a_checkpoint_loads_for_inference(tmp_path, weights_only):
    net, trainer = fit(
        NMDCompression(0.25, epoch=1), every_epoch(tmp_path, save_weights_only=weights_only)
    )
    path, wanted = tmp_path / "epoch=3.ckpt", net(X)
    assert_close(Net.load_from_checkpoint(path)(X), wanted)
    small = nmd.nn.load_compressed(Net(), path)
    assert torch.equal(small(X), wanted)
    assert share(small) <= 0.25
    for epoch, expected in (0, 1), (3, share(small)):
        trainer.validate(net, DataLoader(DATA, 32), tmp_path / f"epoch={epoch}.ckpt", verbose=False)
        assert share(net) == expected
    assert torch.equal(net(X), wanted)


@pytest.mark.parametrize("order", [1, -1])
def test_it_follows_model_pruning(tmp_path, order):
    pruning = ModelPruning(
        "l1_unstructured",
        amount=lambda epoch: 0.85 if epoch == 0 else 0,
        parameter_names=["weight"],
    )
    callback = NMDCompression(0.2, epoch=2)
    net, _ = fit(*[pruning, callback][::order], every_epoch(tmp_path))
    assert max(layer.error for layer in callback.report.layers) < 0.05
    assert_close(Net.load_from_checkpoint(tmp_path / "epoch=3.ckpt")(X), net(X))


def test_one_callback_survives_three_fits_and_copies():
    callback = NMDCompression(0.25, epoch=1, calibration=iter([X]))
    first, second = fit(callback)[0], fit(callback)[0]
    assert_same(first, second)
    assert_same(fit(pickle.loads(pickle.dumps(callback)))[0], copy.deepcopy(first))
    layer = second.body[0]
    assert fit(callback, net=second)[0].body[0] is layer


def test_it_logs_through_the_trainers_logger(tmp_path):
    logger = CSVLogger(tmp_path, "", "")
    fit(NMDCompression(0.25, epoch=1), logger=logger)
    assert "nmd/error/body.2" in (tmp_path / "metrics.csv").read_text()


def test_a_fit_that_ends_too_soon_says_so():
    with pytest.warns(UserWarning, match="0 of NMDCompression's 1 stages"):
        fit(NMDCompression(0.25, epoch=9), epochs=1)


@pytest.mark.parametrize("strategy", [ModelParallelStrategy, lambda: "ddp_spawn"])
def test_other_strategies_are_refused_in_setup(strategy):
    trainer = L.Trainer(accelerator="cpu", devices=1, logger=False)
    trainer._accelerator_connector.strategy = L.Trainer(
        accelerator="cpu", devices=2, strategy=strategy(), logger=False
    ).strategy
    with pytest.raises(ValueError, match="NMDCompression cannot"):
        NMDCompression(0.25).setup(trainer, Net(), "fit")


@pytest.mark.parametrize("name", ["StochasticWeightAveraging", "WeightAveraging"])
def test_weight_averaging_is_refused_in_setup(name):
    if not hasattr(L.pytorch.callbacks, name):
        pytest.skip("came with a later Lightning")
    averaging = getattr(L.pytorch.callbacks, name)(*[0.01][: name.startswith("Stochastic")])
    with pytest.raises(ValueError, match=f"{name} keeps a copy"):
        fit(NMDCompression(0.25, epoch=1), averaging)


def test_bad_options_fail_before_any_training():
    for options in {"epoch": 1, "step": 1}, {"stages": 2}, {"epoch": -1}:
        with pytest.raises(ValueError, match="epoch"):
            NMDCompression(0.25, **options)
    with pytest.raises(ValueError, match="No layer matches"):
        fit(NMDCompression(0.25, layers="head"))


@pytest.mark.parametrize(("stage", "steps"), [("train", [0, 3, 6]), ("validate", [0, 3])])
def test_the_recorder_keeps_its_steps_and_changes_nothing(stage, steps):
    recorder = AttentionRecorder(torch.nn.ReLU, nbytes=3000, every_n_steps=3, stage=stage)
    net, _ = fit(recorder, epochs=2)
    assert recorder.steps == steps
    assert_same(net, fit(epochs=2)[0])
    assert not net.body[1]._forward_hooks
    if stage == "train":
        assert (
            dense.relative_error(recorder.get(0, "body.1", 0), Net().body[:2](X[:16]).detach())
            < 1e-3
        )


def test_two_ddp_processes_stay_equal_resume_and_share_metrics(tmp_path):
    torchrun(fits.__file__, tmp_path)
    first, second = (torch.load(tmp_path / f"{index}.pt") for index in range(2))
    assert_close(first, second, rtol=0, atol=0)
    assert first.keys() >= {"replica", "refusal", "waited"}
    assert_close(first["resumed"], first["unbroken"], rtol=0, atol=0)
    earlier = nmd.nn.load_compressed(Net(), tmp_path / "unbroken" / "epoch=2.ckpt")
    assert all(
        not torch.equal(p, first["unbroken"][name]) for name, p in earlier.named_parameters()
    )
    alone = (
        nmd.metrics.functional.relative_error(X.relu(), X),
        nmd.metrics.functional.support_f1(X.relu(), X),
    )
    assert_close(first["metrics"], list(alone))

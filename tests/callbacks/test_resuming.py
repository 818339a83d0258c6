"""A fit that has ended is given more epochs, and checkpoints that are damaged."""

import pytest
import torch
from callbacks.fits import Net, X, every_epoch, fit
from nn.workflows.networks import TOKENS, tiny

import torch_relunmd as nmd

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning")


def compression(**options):
    return nmd.callbacks.NMDCompression(**{"bits": 8, "epoch": 1, "effort": 0} | options)


@pytest.mark.parametrize(
    "options", [{}, {"stages": 2, "epoch": 0}, {"epoch": None}, {"train_values": False}]
)
def test_a_finished_fit_goes_on_as_an_unbroken_one(options, tmp_path):
    net, trainer = fit(compression(**options), epochs=2)
    trainer.validate(net, trainer.val_dataloaders, verbose=False)
    trainer.save_checkpoint(path := tmp_path / "end.ckpt")
    assert torch.equal(nmd.nn.load_compressed(Net(), path)(X), net(X))
    torch.testing.assert_close(Net.load_from_checkpoint(path)(X), net(X))
    resumed, unbroken = (fit(compression(**options), ckpt_path=p)[0] for p in (path, None))
    assert torch.equal(resumed(X), unbroken(X))
    assert 7 < 8 * sum(t.nbytes for t in resumed.state_dict().values()) / 1168 <= 8


class Stateless(Net):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.parametrize("epoch", [1, None])
def test_so_does_the_same_trainer(epoch):
    net, trainer = fit(compression(epoch=epoch), net=Stateless(), epochs=2)
    trainer.fit_loop.max_epochs = 4
    trainer.fit(net, trainer.train_dataloader, trainer.val_dataloaders)
    assert torch.equal(net(X), fit(compression(epoch=epoch), net=Stateless())[0](X))


def test_a_change_after_the_fit_is_not_undone(tmp_path):
    net, trainer = fit(compression(epoch=None), epochs=1)
    net.body[2].matrix.grid_scale.data *= 2
    trainer.save_checkpoint(tmp_path / "end.ckpt")
    resumed = fit(compression(epoch=None), epochs=1, ckpt_path=tmp_path / "end.ckpt")[0]
    assert torch.equal(resumed(X), net(X))


class Mixture(Stateless):
    """With a tied embedding, and experts whose inputs turn out to be their first axis."""

    def __init__(self):
        super().__init__()
        self.body = tiny("llama4_text", tie_word_embeddings=True).train()

    def forward(self, tokens=TOKENS):
        return self.body(tokens).logits

    def training_step(self, batch):
        return self.body(TOKENS, labels=TOKENS).loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.named_parameters())


@pytest.mark.parametrize("small", [False, True])
def test_ties_and_experts_train_resume_and_load(small, tmp_path):
    def fitted(*callbacks, **options):
        callback = compression(calibration=[TOKENS], small_checkpoints=small, exclude="self_attn")
        limits = {"limit_train_batches": 1, "limit_val_batches": 0}
        return fit(callback, *callbacks, net=Mixture(), epochs=3, **limits, **options)

    net, trainer = fitted(every_epoch(tmp_path))
    assert {*trainer.optimizers[0].param_groups[0]["params"]} == {*net.parameters()}
    loaded = nmd.nn.load_compressed(Mixture(), tmp_path / "epoch=2.ckpt")
    for other in loaded, fitted(ckpt_path=tmp_path / "epoch=1.ckpt")[0]:
        assert other.body.lm_head.matrix is other.body.model.embed_tokens.matrix
        assert torch.equal(other(), net())
    if not small:
        torch.testing.assert_close(Mixture.load_from_checkpoint(tmp_path / "epoch=2.ckpt")(), net())


def test_damage_is_refused_and_a_stripped_checkpoint_is_not(tmp_path):
    net = fit(compression(), every_epoch(tmp_path), epochs=2)[0]
    path = tmp_path / "epoch=1.ckpt"
    whole, checkpoint = path.read_bytes(), torch.load(path)
    moment = checkpoint["optimizer_states"][0]["state"][0]["exp_avg"]
    for part in net.body[0].bias.detach().numpy().tobytes(), moment.numpy().tobytes(), b"loops":
        assert part in whole
        path.write_bytes(whole.replace(part, part[:-1] + bytes([part[-1] ^ 1]), 1))
        with pytest.raises(ValueError, match="damaged"):
            nmd.nn.load_compressed(Net(), path)
        with pytest.raises(ValueError, match="damaged"):
            fit(compression(), ckpt_path=path)
    del checkpoint["optimizer_states"]
    torch.save(checkpoint, path)
    assert torch.equal(nmd.nn.load_compressed(Net(), path)(X), net(X))

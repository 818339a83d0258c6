"""Saving and loading, however the network is built and wrapped."""

import pytest
import torch
from nn.workflows.networks import TOKENS, compressed, mlp, tiny
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

import torch_relunmd as nmd
from torch_relunmd.nn import load_compressed, save_compressed

X = torch.randn(8, 32, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("kind", ["llama", "gpt2", "bert", "gpt_oss"])
def test_a_network_built_on_the_meta_device_loads(kind, tmp_path):
    net, tokens = compressed(tiny(kind)), TOKENS * (TOKENS > 30)
    save_compressed(net, tmp_path / "net")
    with torch.device("meta"):
        empty = tiny(kind)
    count = len([*load_compressed(empty, tmp_path / "net").parameters()])
    assert count == len([*net.parameters()])  # so ties are kept
    assert torch.equal(empty(tokens)[0], net(tokens)[0])


def test_a_meta_buffer_that_no_file_holds_is_named(tmp_path):
    def build():
        net = mlp()
        net.register_buffer("table", torch.ones(20_000), persistent=False)
        return net

    save_compressed(compressed(build()), tmp_path / "net")
    with torch.device("meta"):
        empty = build()
    with pytest.raises(ValueError, match="buffer table"):
        load_compressed(empty, tmp_path / "net")
    assert type(empty[0]) is nn.Linear
    assert all(own.is_meta for own in empty.parameters())


def test_a_padding_row_that_was_not_zero_comes_back(tmp_path):
    net, index = nn.Sequential(nn.Embedding(64, 32, padding_idx=1)), torch.arange(3)
    net[0].weight.data[1] = 1
    save_compressed(compressed(net), tmp_path / "net")
    loaded = load_compressed(nn.Sequential(nn.Embedding(64, 32, padding_idx=1)), tmp_path / "net")
    assert torch.equal(loaded(index), net(index))


@pytest.mark.parametrize("wrapped", [slice(0, 1), 2])
def test_wrappers_for_activation_checkpointing_are_seen_through(wrapped, tmp_path):
    def build(wrap):
        net = mlp()
        net[0] = nn.Sequential(net[0])
        index = 0 if isinstance(wrapped, slice) else wrapped
        net[index] = wrap(net[index])
        return net

    net = compressed(build(checkpoint_wrapper))
    save_compressed(net, tmp_path / "net")
    for wrap in checkpoint_wrapper, lambda own: own:
        assert torch.equal(load_compressed(build(wrap), tmp_path / "net")(X), net(X))


def test_the_report_gives_the_whole_networks_bytes(tmp_path):
    net = tiny("gpt2")
    save_compressed(net, tmp_path / "dense")
    held_before = sum(own.nbytes for own in (*net.parameters(), *net.buffers()))
    report = nmd.nn.compress(net, 0.2, exclude="wpe", effort=0)
    save_compressed(net, tmp_path / "small")
    net(TOKENS)
    held = sum(own.nbytes for own in (*net.parameters(), *net.buffers()))
    assert (report.network_before.memory, report.network_after.memory) == (held_before, held)
    assert held_before - held == report.bytes_before - report.bytes_after
    for name, sizes in ("dense", report.network_before), ("small", report.network_after):
        assert sizes.file == pytest.approx((tmp_path / name).stat().st_size, rel=0.01)
    assert report.left_dense["transformer.wpe.weight"] == (64 * 32 * 4, "it was not chosen")
    assert sum(own for own, _ in report.left_dense.values()) + report.bytes_after == held
    assert f"{held:,}" in str(report)


def test_a_network_that_has_diverged_is_not_saved(tmp_path):
    net = compressed(mlp())
    next(net[0].matrix.parameters()).data.fill_(torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        save_compressed(net, tmp_path / "net")
    assert not [*tmp_path.iterdir()]

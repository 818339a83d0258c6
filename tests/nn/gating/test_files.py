"""Gates beside compression, and in files."""

import pytest
import torch
from nn.gating.networks import gated, is_dense, mlp, tokens
from torch import nn

import torch_relunmd as nmd


def build():
    return mlp().append(nn.Linear(21, 64))


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_gated_and_compressed_network_is_saved_loaded_and_undone(device, tmp_path):
    net, x, path = gated(build(), rank=3), tokens(9), tmp_path / "net.safetensors"
    skipped = nmd.nn.compress(net, 0.5, effort=0).skipped
    assert [name for name, reason in skipped.items() if "gated" in reason] == ["0", "2"]
    nmd.nn.save_compressed(net, path)
    with torch.device(device):
        fresh = build()
    assert torch.equal(nmd.nn.load_compressed(fresh, path)(x), net(x))
    assert fresh[2].weight.T.is_contiguous()
    nmd.nn.decompress(fresh)
    assert is_dense(fresh)
    assert torch.equal(fresh[:3](x), mlp()(x))


def test_a_failed_load_leaves_no_gates(tmp_path):
    nmd.nn.save_compressed(gated(build()), tmp_path / "net.safetensors")
    other = mlp()
    with pytest.raises(ValueError, match="absent"):
        nmd.nn.load_compressed(other, tmp_path / "net.safetensors")
    assert is_dense(other)

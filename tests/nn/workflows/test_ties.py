"""A tied weight is packed once, and stays one."""

import copy
import pickle

import pytest
import torch
from nn.workflows.networks import TOKENS, compressed, error, tied, tiny
from torch import nn

import torch_relunmd as nmd
from torch_relunmd.nn import load_compressed, save_compressed


@pytest.mark.parametrize("options", [{}, {"calibration": [TOKENS], "train_values": True}])
def test_it_is_counted_trained_saved_and_restored_as_one(options, tmp_path):
    net = tied()
    wanted, numbers = net(TOKENS), sum(p.numel() for p in net.parameters())
    report = nmd.nn.compress(net, bits=8, effort=0, **options)
    assert [(row.name, row.tied) for row in report.layers] == [("0", ("2",)), ("1", ())]
    assert 0.97 * numbers < report.bytes_after <= numbers == report.bytes_before / 4
    assert error(net(TOKENS), wanted) < 0.05
    net(TOKENS).square().sum().backward()
    torch.optim.Adam(net.parameters(), 0.01).step()
    save_compressed(net, tmp_path / "net")
    assert (tmp_path / "net").stat().st_size < numbers + 4000
    with torch.device("meta"):
        empty = tied()
    loaded = load_compressed(empty, tmp_path / "net")
    for other in loaded, copy.deepcopy(net), pickle.loads(pickle.dumps(net)):
        assert other[0].matrix is other[2].matrix
        assert error(other(TOKENS), net(TOKENS)) < 1e-5
    assert compressed(loaded, 0.15)[0].matrix is loaded[2].matrix
    wanted = net(TOKENS)
    nmd.nn.decompress(net)
    assert net[0].weight is net[2].weight
    assert error(net(TOKENS), wanted) < 1e-5


def test_an_embedding_that_scales_its_rows_is_packed_and_keeps_its_forward(tmp_path):
    net = tiny("gemma3_text")
    kind, wanted = type(net.model.embed_tokens), net.model.embed_tokens(TOKENS)
    nmd.nn.compress(net, bits=12, calibration=[TOKENS], effort=0)
    save_compressed(compressed(net, 0.25), tmp_path / "net")
    with torch.device("meta"):
        empty = tiny("gemma3_text")
    for other in load_compressed(empty, tmp_path / "net"), pickle.loads(pickle.dumps(net)):
        assert other.model.embed_tokens.matrix is other.lm_head.matrix
        assert isinstance(other.model.embed_tokens, kind)
        assert error(other.model.embed_tokens(TOKENS), wanted) < 0.02
        nmd.nn.decompress(other)
        assert type(other.model.embed_tokens) is kind
        assert error(other(TOKENS).logits, net(TOKENS).logits) < 1e-5


def test_it_stays_dense_unless_all_its_holders_can_change():
    net = tied()
    assert "2, which was not chosen" in nmd.nn.compress(net, 0.3, exclude="2").skipped["0"]
    net.table = net[0].weight
    assert "tied to that of the network" in nmd.nn.compress(net, 0.3).skipped["2"]
    gpt = tiny("gpt2")
    gpt.other = nn.Linear(128, 32)
    gpt.other.weight = gpt.transformer.h[0].mlp.c_fc.weight
    assert "transposed" in nmd.nn.compress(gpt, 0.3, layers=["other", "c_fc"]).skipped["other"]


@pytest.mark.parametrize("layers", ["1", "0", "2", "*"])
@pytest.mark.parametrize("tie", ["parameter", "memory"])
def test_an_untied_file_does_not_load_into_a_tied_network(layers, tie, tmp_path):
    save_compressed(compressed(tied(False), layers=layers), tmp_path / "net")
    net = tied(tie == "parameter")
    net[2].weight.data = net[0].weight.data
    if tie == "memory" and layers != "1":  # the layers part, and so can both be right
        saved = load_compressed(tied(False), tmp_path / "net")
        assert torch.equal(load_compressed(net, tmp_path / "net")(TOKENS), saved(TOKENS))
        return
    before = net(TOKENS)
    with pytest.raises(ValueError, match="tied to"):
        load_compressed(net, tmp_path / "net")
    assert torch.equal(net(TOKENS), before)


def test_nor_into_one_that_uses_a_layer_twice(tmp_path):
    save_compressed(compressed(nn.Sequential(*(nn.Linear(32, 32) for _ in "ab"))), tmp_path / "net")
    with pytest.raises(ValueError, match="tied to"):
        load_compressed(nn.Sequential(*2 * [nn.Linear(32, 32)]), tmp_path / "net")


def test_a_tied_file_loads_into_an_untied_network(tmp_path):
    save_compressed(net := compressed(tied()), tmp_path / "net")
    assert torch.equal(load_compressed(tied(False), tmp_path / "net")(TOKENS), net(TOKENS))

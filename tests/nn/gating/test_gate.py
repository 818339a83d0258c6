"""What ``gate`` finds, reports and refuses."""

import copy

import pytest
import torch
import transformers
from nn.gating.networks import QUICK, error, gated, is_dense, masked, mlp, tokens
from torch import nn
from torch.nn.utils import prune

import torch_relunmd as nmd
from torch_relunmd.nn.gating import api, timing
from torch_relunmd.nn.gating.blocks import find_blocks


def test_the_report_holds_on_new_tokens_and_the_gate_beats_an_svd():
    net, dense, x = mlp(), mlp(), tokens(4000, seed=2)
    (row,) = nmd.nn.gate(net, 0.25, 4, tokens(40, 200).unbind(), force=True, effort=0.5).blocks
    with torch.no_grad():
        exact, picked = dense[0](x), net[0](x) > -1000
        assert (row.name, row.rank) == ("0", 4)
        assert row.firing == pytest.approx(float((exact > 0).float().mean()), rel=0.1)
        assert row.computed == pytest.approx(0.25, abs=0.02)
        assert float(picked.float().mean()) == pytest.approx(0.25, abs=0.02)
        assert row.recall == pytest.approx(float(picked[exact > 0].float().mean()), abs=0.02)
        assert row.error == pytest.approx(error(net(x), dense(x)), rel=0.3)
        basis = torch.linalg.svd(exact - exact.mean(0), full_matrices=False).Vh[:4]
        scores = (exact - exact.mean(0)) @ basis.T @ basis + exact.mean(0)
        by_svd = dense[2](exact.relu() * (scores > scores.quantile(0.75)))
        assert error(net(x), dense(x)) < error(by_svd, dense(x))


class HandWritten(nn.Module):
    def __init__(self):
        super().__init__()
        self.down, self.up = nn.Linear(64, 24, bias=False), nn.Linear(24, 64, bias=False)

    def forward(self, x):
        return x + self.down(input=torch.relu_(self.up(input=x).flatten(0, 1))).view_as(x)


def hugging_face(kind):
    sizes = {
        "t5": {"d_model": 24, "d_kv": 12, "d_ff": 64, "num_heads": 2, "num_layers": 1},
        "opt": {"hidden_size": 24, "word_embed_proj_dim": 24, "ffn_dim": 64},
    }[kind]
    sizes |= {"decoder_start_token_id": 0, "num_hidden_layers": 1, "num_attention_heads": 2}
    auto = transformers.AutoModelForSeq2SeqLM if kind == "t5" else transformers.AutoModelForCausalLM
    return auto.from_config(transformers.AutoConfig.for_model(kind, vocab_size=50, **sizes))


def example(kind):
    torch.manual_seed(0)
    x, ids = tokens(6, 12), torch.randint(3, 50, (6, 12))
    if kind in ("t5", "opt"):
        return hugging_face(kind), {"input_ids": ids, "labels": ids}
    if kind == "encoder":
        return nn.TransformerEncoderLayer(24, 2, 64, batch_first=True), {"src": x}
    if kind == "decoder":
        return nn.TransformerDecoderLayer(24, 2, 64), {"tgt": x, "memory": x}
    if kind == "chain":
        return mlp().extend([nn.ReLU(), nn.Dropout(), nn.Linear(21, 5)]), {"input": x}
    return HandWritten(), {"x": x}


@pytest.mark.parametrize(
    ("kind", "count"),
    [("encoder", 1), ("decoder", 1), ("t5", 2), ("opt", 1), ("chain", 2), ("by hand", 1)],
)
def test_each_kind_of_block_is_gated_and_gives_the_masked_result(kind, count):
    net, batch = example(kind)
    dense = copy.deepcopy(net).eval()
    report = nmd.nn.gate(net, calibration=[batch], **QUICK)
    assert (len(report.blocks), report.skipped) == (count, {})
    assert all(module.training for module in net.modules())

    def run(net, batch):
        output = net(**batch)
        return getattr(output, "logits", output)

    with torch.no_grad():
        for own in batch, {key: value[:1, :1] for key, value in batch.items()}:
            assert error(run(net.eval(), own), run(masked(net, dense), own)) < 1e-5
        assert error(run(net, batch), run(dense, batch)) > 1e-3


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_an_encoder_is_calibrated_without_its_padding_and_runs_nested():
    net = nn.TransformerEncoder(example("encoder")[0], 2).eval()
    padding = torch.arange(20) >= torch.tensor([20, 9, 5, 14])[:, None]
    batch, dense = {"src": tokens(4, 20), "src_key_padding_mask": padding}, copy.deepcopy(net)
    blocks, _ = find_blocks(net, [batch], None, (), None)
    assert [block.inputs.seen for block in blocks.values()] == [48, 48]
    wanted = masked(gated(net, [batch]), dense)(**batch)
    with torch.no_grad():
        assert error(net(**batch)[~padding], wanted[~padding]) < 1e-5


def test_t5_is_calibrated_without_the_padding_of_either_half():
    net, batch = example("t5")
    batch["attention_mask"] = (torch.arange(12) < 7).long().repeat(6, 1)
    batch["labels"] = batch["labels"].masked_fill(torch.arange(12) >= 9, -100)
    blocks, _ = find_blocks(net, [batch], None, (), None)
    assert [block.inputs.seen for block in blocks.values()] == [42, 54]


def test_blocks_are_chosen_by_name_and_gated_anew_without_touching_the_others():
    net, batch = example("t5")
    first, second = (own.block[0].layer[-1].DenseReluDense.wi for own in (net.encoder, net.decoder))
    gated(net, [batch], layers="encoder", rank=3)
    assert type(second) is nn.Linear
    kept = first.predictor
    gated(net, [batch], exclude="encoder", rank=5)
    assert first.predictor is kept
    gated(net, [batch], layers="*.wi", rank=1000)
    assert len(first.predictor.down) == len(second.predictor.down) == 24
    with pytest.raises(ValueError, match="No chosen linear layer fed a ReLU"):
        gated(net, [batch], layers="SelfAttention")


def with_batch_norm(net):
    net.insert(1, nn.BatchNorm1d(100))


def with_tied_reader(net):
    net.register_parameter("tied", net[2].weight)


def compressed(name):
    return lambda net: nmd.nn.compress(net, 0.5, layers=name, effort=0)


@pytest.mark.parametrize(
    ("prepare", "options", "words"),
    [
        (id, {"keep": 0.02, "force": False}, "units fire, more than keep=0.02"),
        (id, {"max_error": 1e-9, "rank": 1}, "above max_error"),
        (id, {"calibration": tokens(5)}, "5 tokens"),
        (id, {"exclude": "2"}, "excluded"),
        (with_batch_norm, {}, "BatchNorm"),
        (with_tied_reader, {}, "tied"),
        (lambda net: net.pop(2), {}, "not read by one"),
        (lambda net: prune.l1_unstructured(net[0], "weight", 0.1), {}, "hooks"),
        (compressed("0"), {}, "compressed"),
        (compressed("2"), {}, "compressed"),
    ],
)
def test_a_block_that_cannot_be_gated_stays_with_its_reason(prepare, options, words):
    net = mlp()
    prepare(net)
    kinds = [type(module) for module in net.modules()]
    report = nmd.nn.gate(net, **({"calibration": tokens(300)} | QUICK | options))
    assert words in report.skipped["0"]
    assert report.skipped["0"] in str(report)
    assert [type(module) for module in net.modules()] == kinds


@pytest.mark.parametrize("gated_seconds", [0.25, 2.0])
def test_a_block_is_gated_only_if_it_runs_faster(gated_seconds, monkeypatch):
    net = mlp()
    monkeypatch.setattr(timing, "_seconds", lambda *_: 1.0 if is_dense(net) else gated_seconds)
    report = nmd.nn.gate(net, calibration=tokens(300), effort=0)
    if gated_seconds < 1:
        assert (report.blocks[0].speedup, is_dense(net)) == (4, False)
    else:
        assert "0.50 times the dense speed" in report.skipped["0"]
        assert is_dense(net)


@pytest.mark.parametrize(
    ("activation", "options", "words"),
    [
        (nn.GELU, {}, "GELU or SiLU"),
        (nn.SiLU, {}, "fed a ReLU"),
        (nn.ReLU, {"calibration": None}, "needs calibration"),
        (nn.ReLU, {"calibration": []}, "no batches"),
        (nn.ReLU, {"calibration": tokens(99, width=7)}, "calibration batch 0"),
        (nn.ReLU, {"calibration": tokens(99) / 0}, "inputs of 0 hold NaN"),
        (nn.ReLU, {"keep": 0}, "keep must be"),
        (nn.ReLU, {"rank": 0}, "rank must be"),
        (nn.ReLU, {"layers": "mlp"}, "No layer matches"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(activation, options, words):
    net = mlp()
    net[1] = activation()
    with pytest.raises(ValueError, match=words):
        nmd.nn.gate(net, **({"calibration": tokens(99)} | options))
    assert is_dense(net)
    assert not any(own._forward_hooks or own._forward_pre_hooks for own in net.modules())


@pytest.mark.parametrize("before", ["dense", "gated"])
def test_an_interruption_leaves_the_network_as_it_was(before, monkeypatch):
    net, batch = example("chain")
    state = copy.deepcopy((net if before == "dense" else gated(net, rank=2)).state_dict())
    speeds = iter([2.0])

    def interrupted(*arguments):
        arguments[-1](True)
        if (speed := next(speeds, None)) is None:
            raise KeyboardInterrupt
        return speed

    monkeypatch.setattr(api, "speed_up", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gated(net, [batch])
    torch.testing.assert_close(net.state_dict(), state, rtol=0, atol=0)
    assert is_dense(net) == (before == "dense")


def test_global_modes_do_not_change_the_gate_and_keeping_all_is_exact():
    wanted, net, x, state = gated(mlp()), mlp(), tokens(300), torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        gated(net, x)
    assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(net.state_dict(), wanted.state_dict(), rtol=0, atol=0)
    net(x).sum().backward()
    assert error(gated(net, keep=1)(x), mlp()(x)) < 1e-6

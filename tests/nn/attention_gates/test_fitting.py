"""What ``gate_attention`` fits, reports and refuses."""

import copy

import pytest
import torch
import transformers
from nn.attention_gates.decoders import QUICK, TOKENS, HandWritten, decoded, gated, gates, tiny
from torch.testing import assert_close

import torch_relunmd as nmd

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def kl(wanted, got):
    p, q = wanted.log_softmax(-1), got.log_softmax(-1)
    return float((p.exp() * (p - q)).sum(-1).mean())


def test_attention_of_a_low_rank_is_recovered_from_a_few_keys():
    net = HandWritten(rank=3)
    wanted = net.last(TOKENS)
    report = nmd.nn.gate_attention(net, 8, 3, **QUICK)
    assert 0 < (net.last(TOKENS) - wanted).abs().max() < 0.02
    assert report.mass < 0.7
    assert report.kl < 1e-5
    with pytest.warns(RuntimeWarning, match="twice as long"):
        net.last(TOKENS.view(1, -1))


def test_the_fit_keeps_more_mass_than_the_svd():
    net, options = tiny(num_hidden_layers=1), {"calibration": TOKENS.repeat(2, 1), "context": 64}
    svd, fitted = (nmd.nn.gate_attention(net, 8, 2, effort=x, **options) for x in (0, 0.25))
    assert fitted.mass > svd.mass + 0.003


def test_the_report_is_that_of_decoding_the_held_out_text():
    net, text = tiny(attention="eager"), TOKENS[:1]
    wanted = decoded(net, text, 48)
    maps = net(text, output_attentions=True).attentions[0][0, :, 48:].unflatten(0, (2, 2)).mean(1)
    report = nmd.nn.gate_attention(net, 16, 8, text, effort=0)
    assert report.kl == pytest.approx(kl(wanted, decoded(net, text, 48)), rel=1e-3)
    budgets = gates(net)[0].budgets
    best = (
        sum(x.topk(int(keys))[0].sum(1).mean() for x, keys in zip(maps, budgets, strict=True)) / 2
    )
    assert 0.9 * best < report.layers[0].mass < best
    assert 15.5 <= sum(row.keys for row in report.layers) / 2 <= 16
    assert report.tokens == 64
    assert report.speedup > 0
    assert f"KL divergence of {report.kl:.3g}" in repr(report)


def test_keys_go_to_the_heads_that_move_the_output():
    net = tiny()
    with torch.no_grad():
        net.model.layers[0].self_attn.o_proj.weight.mul_(1e-3)
    report = nmd.nn.gate_attention(net, 16, context=30, **QUICK)
    assert "read 24 of at most 30" in report.skipped["model.layers.1.self_attn"]
    with torch.no_grad():
        net.model.layers[1].self_attn.o_proj.weight[:, :16].mul_(1e-3)
    nmd.nn.gate_attention(net, 16, **QUICK)
    assert [gate.budgets.tolist() for gate in gates(net)] == [[8, 8], [8, 40]]


def test_short_texts_serve_for_long_contexts():
    """Two channels of the keys hardly turn within the calibration, but do within the context."""
    net, text = tiny(num_hidden_layers=1, rope_theta=1e6, max_position_embeddings=4096), TOKENS[:1]
    far = {"position_ids": torch.arange(3000, 3064)[None], "output_hidden_states": True}
    keys = net(text, **far).past_key_values.layers[0].keys
    errors = []
    for context in 64, None:
        nmd.nn.gate_attention(net, 16, 4, context=context, **QUICK)
        (gate,) = gates(net)
        guessed = (gate.query_map @ gate.encode(keys).float()).mT
        errors.append((guessed - guessed.mean(2, True) - keys + keys.mean(2, True)).norm())
    assert errors[1] < errors[0]


def test_padding_and_the_form_of_the_batches_change_nothing():
    net = tiny()
    padded = torch.nn.functional.pad(TOKENS, (3, 2))
    batches = iter([{"input_ids": x, "attention_mask": (x != 0).long()} for x in padded.split(2)])
    with torch.inference_mode():
        nmd.nn.gate_attention(net.train(), 16, calibration=batches, effort=0.02)
    assert net.training
    assert all(x.requires_grad and x.grad is None for x in net.parameters())
    assert_close(net.state_dict(), gated()[0].state_dict())


def test_layers_are_left_alone_with_a_reason():
    windows = {"layer_types": ["sliding_attention", "full_attention"], "sliding_window": 20}
    net = tiny("qwen2", use_sliding_window=True, **windows)
    report = nmd.nn.gate_attention(net, 16, **QUICK)
    assert [row.name for row in report.layers] == ["model.layers.1.self_attn"]
    assert "at most 20 keys" in report.skipped["model.layers.0.self_attn"]
    errors = [row.error for row in nmd.nn.gate_attention(net, 16, force=True, **QUICK).layers]
    report = nmd.nn.gate_attention(net, 16, force=True, max_error=sum(errors) / 2, **QUICK)
    assert len(gates(net)) == len(report.layers) == 1
    assert "max_error" in repr(report)
    assert "No layer was gated" in repr(nmd.nn.gate_attention(net, 256, **QUICK))
    assert not gates(net)
    nmd.nn.gate_attention(net, 8, layers="layers.*", exclude="layers.1", **QUICK)
    assert gates(net) == [net.model.layers[0].self_attn.key_gate]


def test_a_model_without_a_head_has_no_divergence():
    report = nmd.nn.gate_attention(tiny(auto="AutoModel"), 16, **QUICK)
    assert len(report.layers) == 2
    assert report.kl is None


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("gemma2", "caps its scores"),
        ("bert", "not causal"),
        ("bloom", "No chosen layer"),
        ("diffllama", "more than once"),
        ("bart", "has an encoder"),
    ],
)
def test_other_kinds_of_attention_are_refused(kind, reason):
    small = {"decoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8, "eos_token_id": 2}
    net = tiny(kind, "eager", "AutoModel", decoder_attention_heads=4, **small)
    before = [{k: copy.copy(v) for k, v in vars(m).items() if "hooks" in k} for m in net.modules()]
    with pytest.raises(ValueError, match=reason):
        nmd.nn.gate_attention(net, 16, **QUICK)
    assert before == [{k: v for k, v in vars(m).items() if "hooks" in k} for m in net.modules()]
    assert all(vars(m).get("config", net.config) is net.config for m in net.modules())


def test_attention_that_only_looks_plain_is_refused(monkeypatch):
    llama, net = transformers.models.llama.modeling_llama, tiny(attention="eager")
    plain = llama.eager_attention_forward
    monkeypatch.setattr(
        llama,
        "eager_attention_forward",
        lambda m, q, *rest, **options: plain(m, q.relu(), *rest, **options),
    )
    with pytest.raises(ValueError, match="not that of plain causal attention"):
        nmd.nn.gate_attention(net, 16, **QUICK)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calibration": None}, "needs calibration"),
        ({"calibration": []}, "no batches"),
        ({"calibration": TOKENS[:, :5]}, "no text of 8 tokens"),
        ({"calibration": TOKENS + 9}, "token ids below 61"),
        ({"calibration": ["some text"]}, "tokenizer"),
        ({"keys": 3}, "keys"),
        ({"rank": 0}, "rank"),
        ({"layers": "mlp"}, "No layer matches"),
    ],
)
def test_bad_arguments_leave_the_gates_as_they_were(options, message):
    net, _ = gated()
    before = gates(net)
    with pytest.raises(ValueError, match=message):
        nmd.nn.gate_attention(net, **QUICK | options)
    assert gates(net) == before


def test_nan_and_a_lone_row_are_refused():
    net = HandWritten()
    with pytest.raises(ValueError, match="two calibration batches"):
        nmd.nn.gate_attention(net, 16, calibration=TOKENS[:1])
    net.layers[1].query.bias.data[0] = torch.nan
    with pytest.raises(ValueError, match=r"layers\.1 hold NaN"):
        nmd.nn.gate_attention(net, 16, **QUICK)

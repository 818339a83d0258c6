"""Gated transformers models, in the ways that users run and keep them."""

import copy
import pickle

import pytest
import torch
import transformers
from nn.attention_gates.decoders import (
    QUICK,
    TOKENS,
    HandWritten,
    decoded,
    gated,
    gates,
    generate,
    generated,
    step,
    tiny,
)
from torch.testing import assert_close

import torch_relunmd as nmd

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

KINDS = [("gpt2",), ("llama",), ("llama", "eager"), ("qwen2",), ("qwen3",)]


def close(got, wanted):
    assert_close(got, wanted, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", KINDS, ids="-".join)
def test_it_is_dense_up_to_the_budget_and_rows_are_on_their_own(kind, back_end):
    (net, _), dense = gated(*kind), tiny(*kind)
    got, wanted = (decoded(model, TOKENS[:2, :40], 12) for model in (net, dense))
    assert torch.equal(got[:, :4], wanted[:, :4])
    assert (got - wanted)[:, -1].abs().max() > 1e-2
    prompts = TOKENS[:3, :40] * (torch.arange(40) >= torch.tensor([[0], [7], [30]]))
    together = generated(net, prompts)
    close(together[1:2], generated(net, prompts[1:2, 7:]))
    close(together[2:], generated(dense, prompts[2:, 30:]))


@pytest.mark.parametrize(
    "options", [{"num_beams": 3}, {"do_sample": True, "num_return_sequences": 2}]
)
def test_beams_and_samples_are_those_of_a_cache_without_codes(options):
    net, _ = gated()
    results = []
    for cache in None, "static":
        torch.manual_seed(0)
        results.append(generated(net, new=6, cache_implementation=cache, **options))
    close(*results)


def test_a_cache_can_be_reused_cropped_copied_and_made_by_the_dense_model():
    (net, _), text = gated(), TOKENS[:2, :44]
    wanted, cache = decoded(net), transformers.DynamicCache()
    decoded(net, torch.cat([text[:, :40], TOKENS[2:4, :9]], 1), 40, cache)
    place = cache.layers[1].keys.data_ptr()
    cache.crop(-9)
    for twin in copy.deepcopy(cache), pickle.loads(pickle.dumps(cache)), cache:
        close(decoded(net, text[:, 40:], 0, twin), wanted)
    assert cache.layers[1].keys.data_ptr() == place
    cache.crop(-4)
    cache.batch_select_indices(torch.tensor([1]))
    close(generated(net, text[1:, :41], 1, past_key_values=cache), wanted[1:, :1])
    cache.reset()
    close(decoded(net, cache=cache), wanted)
    close(decoded(net, text[:, 40:], 0, tiny()(text[:, :40]).past_key_values), wanted)


def test_a_sliding_window_keeps_its_codes():
    (net, _), dense = gated("mistral", sliding_window=30), tiny("mistral", sliding_window=30)
    text, cache = TOKENS.view(1, -1)[:, :110], transformers.DynamicCache(config=net.config)
    got = decoded(net, text, 20, cache)
    close(got, decoded(net, text, 20, transformers.DynamicCache()))  # which keeps all tokens
    assert cache.layers[0].keys.shape[2] == 29
    assert (got - decoded(dense, text, 20)).abs().max() > 1e-2


def test_codes_add_little_to_a_cache_of_16_bits():
    net = tiny(head_dim=32, max_position_embeddings=8192, num_hidden_layers=1).bfloat16()
    nmd.nn.gate_attention(net, 16, **QUICK)
    layer = generate(net, TOKENS.view(1, -1).repeat(1, 8), 2).past_key_values.layers[0]
    held = layer._store.keys, layer._store.values, layer._store.codes.array
    assert sum(x.nbytes for x in held) < 1.1 * (layer.keys.nbytes + layer.values.nbytes)


def test_gradients_autocast_and_compiling_keep_the_result():
    (net, _), text = gated(), TOKENS[:2, :42]
    wanted, cache = decoded(net, text), net(text[:, :40]).past_key_values
    got = torch.cat([step(net, token, cache) for token in text[:, 40:].split(1, 1)], 1)
    close(got, wanted)
    got.sum().backward()
    assert all(x.grad.isfinite().all() and x.grad.any() for x in net.parameters())
    with torch.autocast("cpu"):
        assert (decoded(net, text) - wanted).norm() < 0.2 * wanted.norm()
    hand_written = HandWritten()
    nmd.nn.gate_attention(hand_written, 16, **QUICK)
    wanted = hand_written.last(text)
    close(torch.compile(hand_written.last, backend="eager", fullgraph=True)(text), wanted)


def test_what_needs_all_keys_gets_dense_attention():
    (net, _), dense = gated("llama", "eager"), tiny("llama", "eager")
    assert_close(*(generate(x, output_attentions=True).attentions for x in (net, dense)))
    bias = torch.randn(2, 1, 1, 41)
    with torch.no_grad():
        caches = [model(TOKENS[:2, :40]).past_key_values for model in (net, dense)]
        pairs = zip((net, dense), caches, strict=True)
        close(*(m(TOKENS[:2, :1], past_key_values=c, attention_mask=bias).logits for m, c in pairs))


def test_the_config_stays_the_models_own():
    net, _ = gated()
    wanted = decoded(net)
    with nmd.nn.AttentionRecorder(net, nbytes=1000, effort=0) as recorder:
        net(TOKENS[:1, :8])
    assert len(recorder.layers) == 2
    assert net.config._attn_implementation == "sdpa"
    net.set_attn_implementation("eager")
    close(decoded(net), wanted)


def test_it_is_saved_copied_and_undone(tmp_path):
    (net, _), path = gated(), tmp_path / "net.safetensors"
    wanted = decoded(net)
    with pytest.raises(RuntimeError, match="save_compressed"):
        net.save_pretrained(tmp_path)
    nmd.nn.save_compressed(net, path)
    with torch.device("meta"):
        empty = tiny()
    for twin in (
        pickle.loads(pickle.dumps(net)),
        *(nmd.nn.load_compressed(x, path) for x in (tiny(), empty)),
    ):
        assert torch.equal(decoded(twin), wanted)
    for other in tiny(num_hidden_layers=1), tiny(num_key_value_heads=4):
        with pytest.raises(ValueError, match="build the network as it was"):
            nmd.nn.load_compressed(other, path)
        assert not gates(other)
    nmd.nn.decompress(net)
    assert torch.equal(decoded(net), decoded(tiny()))
    assert net.model.layers[0].self_attn.config is net.config
    net.save_pretrained(tmp_path)


def test_it_combines_with_compress_and_gate_in_any_order(tmp_path):
    net, path = tiny("opt", ffn_dim=64, word_embed_proj_dim=32), tmp_path / "net.safetensors"
    fresh = copy.deepcopy(net)
    nmd.nn.compress(net, 0.3, layers="q_proj", effort=0)
    nmd.nn.gate_attention(net, 16, **QUICK)
    nmd.nn.compress(net, 0.3, layers="k_proj", calibration=TOKENS, effort=0)
    nmd.nn.gate(net, 0.9, calibration=TOKENS, effort=0, force=True)
    nmd.nn.save_compressed(net, path)
    assert len(gates(nmd.nn.load_compressed(fresh, path))) == 2
    assert torch.equal(decoded(fresh), decoded(net))

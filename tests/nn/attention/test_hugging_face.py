"""Recorded maps against those that each model gives for ``output_attentions=True``."""

import copy
from functools import partial

import pytest
import torch
import transformers
from torch.testing import assert_close

import torch_relunmd as nmd

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

TOKENS = torch.randint(3, 64, (3, 12), generator=torch.Generator().manual_seed(0))
MASK = (torch.arange(12) < torch.tensor([[12], [9], [12]])).long()
USUAL = {"hidden_size": 32, "num_attention_heads": 4, "num_hidden_layers": 2}
SIZES = {
    "llama": USUAL | {"intermediate_size": 32, "num_key_value_heads": 2},
    "albert": USUAL | {"intermediate_size": 32},
    "bloom": USUAL,
    "falcon": USUAL,
    "mixtral": USUAL | {"intermediate_size": 32, "num_key_value_heads": 2},
    "gpt_oss": USUAL | {"intermediate_size": 32, "num_key_value_heads": 2, "num_local_experts": 4},
    "deberta-v2": USUAL
    | {"intermediate_size": 32, "relative_attention": True, "pos_att_type": ["c2p", "p2c"]},
    "jetmoe": {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
    | {"num_key_value_heads": 2, "kv_channels": 8},
    "xlnet": {"d_model": 32, "n_head": 4, "n_layer": 2, "d_inner": 32},
    "t5": {"d_model": 32, "d_kv": 8, "d_ff": 32, "num_heads": 4, "num_layers": 2},
    "longformer": USUAL | {"intermediate_size": 32, "attention_window": 4},
}
Recorder = partial(nmd.nn.AttentionRecorder, nbytes=1000, effort=0)


def tiny(kind, auto=transformers.AutoModel, **options):
    torch.manual_seed(0)
    options |= {"vocab_size": 64, "initializer_range": 0.2, "bos_token_id": 1, "eos_token_id": 2}
    net = auto.from_config(transformers.AutoConfig.for_model(kind, **SIZES[kind], **options))
    return (net.encoder if kind == "t5" else net).eval()


def eager(net):
    twin = copy.deepcopy(net)
    twin.config._attn_implementation = "eager"
    return twin


def assert_step(recorder, step, wanted, sample=0):
    got = [recorder.get(step, layer, sample=sample) for layer in recorder.layers]
    assert_close(got, [own[sample].detach() for own in wanted], atol=2e-3, rtol=0)


@pytest.mark.parametrize("kind", sorted(SIZES.keys() - {"longformer"}))
def test_the_maps_are_the_models_own_and_its_output_is_unchanged(kind):
    net = tiny(kind)
    with Recorder(net, samples=2) as recorder:
        output = net(TOKENS, attention_mask=MASK)[0]
    assert torch.equal(output, net(TOKENS, attention_mask=MASK)[0])
    wanted = eager(net)(TOKENS, attention_mask=MASK, output_attentions=True).attentions
    assert_step(recorder, 0, wanted, sample=1)


def test_longformers_bands_are_refused():
    net = tiny("longformer")
    with pytest.raises(ValueError, match="cannot be recorded"), Recorder(net):
        net(TOKENS, output_attentions=True)


def test_naming_t5s_wrapper_gives_attention_and_not_the_position_bias():
    net = tiny("t5")
    with Recorder(net, "block.0.layer.0") as recorder:
        net(TOKENS)
    assert recorder.layers == ["block.0.layer.0"]
    assert_step(recorder, 0, eager(net)(TOKENS, output_attentions=True).attentions[:1])


def test_a_call_that_asks_for_the_maps_gets_them():
    net = tiny("llama")
    with Recorder(net) as recorder:
        wanted = net(TOKENS, output_attentions=True).attentions
        assert net.config._attn_implementation == "sdpa"
    assert_step(recorder, 0, wanted)


def test_a_kernel_from_outside_torch_gives_way_meanwhile():
    net = tiny("llama")
    net.config._attn_implementation = "flash_attention_2"
    with Recorder(net) as recorder:
        net(TOKENS)
    assert net.config._attn_implementation == "flash_attention_2"
    assert_step(recorder, 0, eager(net)(TOKENS, output_attentions=True).attentions)


def test_generating_through_peft_makes_a_step_of_each_token():
    peft = pytest.importorskip("peft")
    net = tiny("llama", transformers.AutoModelForCausalLM)
    padded = {"input_ids": TOKENS, "attention_mask": MASK.flip(1), "pad_token_id": 0}
    padded |= {"min_new_tokens": 3, "max_new_tokens": 3}
    wanted = eager(net).generate(**padded, output_attentions=True, return_dict_in_generate=True)
    net = peft.get_peft_model(net, peft.LoraConfig(task_type="CAUSAL_LM"))
    with Recorder(net, samples=2) as recorder:
        net.generate(**padded)
    assert recorder.steps == [0, 1, 2]
    for step in 1, 2:
        assert_step(recorder, step, wanted.attentions[step], sample=1)


@pytest.mark.parametrize("reentrant", [True, False])
def test_gradient_checkpointing_with_dropout(reentrant):
    plain, net = (tiny("llama", attention_dropout=0.3).train() for _ in range(2))
    net.gradient_checkpointing_enable({"use_reentrant": reentrant})
    with torch.random.fork_rng():
        plain(TOKENS, use_cache=False)[0].sin().sum().backward()
    with Recorder(net) as recorder:
        loss = net(TOKENS, use_cache=False)[0].sin().sum()
    loss.backward()
    assert (recorder.steps, len(recorder.layers)) == ([0], 2)
    assert_close(*([p.grad for p in own.parameters()] for own in (net, plain)))

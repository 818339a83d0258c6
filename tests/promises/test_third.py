"""The kinds of file that format 3 added keep opening."""

import importlib

import pytest
import torch
import transformers
from promises import record, third
from torch.testing import assert_close

import torch_relunmd as nmd

FOLDER = record.HERE / "format-3"


@pytest.fixture
def wanted():
    return torch.load(FOLDER / "wanted.pt")


@pytest.mark.parametrize("name", third.OBJECTIVES)
def test_a_model_remembers_its_loss_and_its_penalty(wanted, name):
    model, given = nmd.load(FOLDER / f"{name}.safetensors"), third.OBJECTIVES[name]
    assert_close(model(), wanted[name])
    assert (type(model.loss), model.loss.scale) == (type(given["loss"]), given["loss"].scale)
    assert (model.zero_weight, model.l2) == (given["zero_weight"], given["l2"])
    assert (model.row_labels[-1], model.column_labels) == ("89", None)


def test_a_state_between_sampled_rounds_goes_on_to_as_low_an_error(wanted):
    states = torch.load(FOLDER / "sampling.pt")
    before, after = (third.sampled_steps(states, steps)[1] for steps in (0, 2))
    assert after < before
    assert after < 1.001 * wanted["sampled error"]


def test_an_output_layer_loads(wanted):
    head, (hidden, loss) = nmd.nn.NMDOutput(3, 70, ceiling=9), wanted["output"]
    head.load_state_dict(torch.load(FOLDER / "output.pt"))
    assert_close(head.loss(hidden, third.COUNTS), loss)


@pytest.mark.parametrize("kind", ["gemma3_text", "gpt_oss", "llama"])
def test_ties_experts_and_attention_gates_load(wanted, kind):
    net = nmd.nn.load_compressed(third.decoder(kind), FOLDER / f"{kind}.safetensors")
    assert_close(third.next_logits(net, wanted["ids"]), wanted[kind], atol=1e-4, rtol=1e-4)
    assert kind == "llama" or net.lm_head.matrix is net.model.embed_tokens.matrix


def test_a_pretrained_folder_loads_by_either_route(wanted):
    importlib.reload(importlib.import_module("torch_relunmd.transformers"))  # a test unregisters it
    for net in (
        transformers.AutoModelForCausalLM.from_pretrained(FOLDER / "pretrained"),
        nmd.nn.load_compressed(third.decoder("qwen3_moe"), FOLDER / "pretrained"),
    ):
        assert_close(
            third.next_logits(net, wanted["ids"]), wanted["qwen3_moe"], atol=1e-4, rtol=1e-4
        )


@pytest.mark.parametrize("name", ["recording.safetensors", "steps"])
def test_a_recording_loads(wanted, name):
    recording = nmd.load(FOLDER / name)
    assert (recording.steps, recording.layers) == ([0, 1], ["model.layers.0.self_attn"])
    assert recording.tokens(1) == [f"é{number}" for number in wanted["ids"][0, :9].tolist()]
    assert_close([recording.attentions(step) for step in (0, 1)], wanted["maps"])

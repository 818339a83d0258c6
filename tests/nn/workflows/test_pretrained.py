"""``save_pretrained`` and ``from_pretrained``."""

import importlib
import sys

import dense
import pytest
import torch
import transformers
from nn.workflows.networks import TOKENS, compressed, error, tiny
from transformers import AutoModel, AutoModelForCausalLM
from transformers.quantizers import auto

import torch_relunmd as nmd


@pytest.fixture(autouse=True)
def forget():
    """Imports the module, and gives a function that undoes that."""

    def forget():
        for table in auto.AUTO_QUANTIZER_MAPPING, auto.AUTO_QUANTIZATION_CONFIG_MAPPING:
            table.pop("torch_relunmd", None)
        sys.modules.pop("torch_relunmd.transformers", None)

    importlib.import_module("torch_relunmd.transformers")
    yield forget
    forget()


def output(net):
    with torch.no_grad():
        return net(TOKENS, **{"decoder_input_ids": TOKENS} if hasattr(net, "shared") else {})[0]


def memory(net):
    return sum(tensor.nbytes for tensor in (*net.parameters(), *net.buffers()))


@pytest.mark.parametrize(
    ("kind", "shard"),
    {
        "gpt2": "1GB",
        "gemma3_text": "4KB",
        "t5": "9KB",
        "qwen3_moe": "9KB",
        "gpt_oss": "1GB",
    }.items(),
)
def test_a_folder_gives_the_model_back_by_either_route(kind, shard, tmp_path, forget):
    net = compressed(tiny(kind), 0.2)
    net.save_pretrained(tmp_path / "first", max_shard_size=shard)
    loaded, notes = type(net).from_pretrained(tmp_path / "first", output_loading_info=True)
    assert not any(notes.values())
    loaded.tie_weights()
    loaded.save_pretrained(tmp_path / "second", max_shard_size=shard)
    shards = sorted((tmp_path / "second").glob("*.safetensors"))
    others = (
        nmd.nn.load_compressed(tiny(kind), path) for path in (tmp_path / "second", shards[-1])
    )
    for other in loaded, *others:
        assert torch.equal(output(other), output(net))
        assert memory(other) == memory(net)
    forget()
    with pytest.raises(RuntimeError, match="mismatch"):
        type(net).from_pretrained(tmp_path / "first")
    for number, other in enumerate((net, loaded)):
        nmd.nn.decompress(other)
        other.save_pretrained(folder := tmp_path / str(number))
        assert "quantization" not in (folder / "config.json").read_text()
        assert error(output(type(net).from_pretrained(folder)), output(loaded)) < 1e-5


def test_what_transformers_derives_from_a_weights_shape_comes_out_right(tmp_path):
    """Tying pads BERT's tied bias to its weight's length, and ResNet's setup asks for a fan-in."""
    sizes = {"embedding_size": 8, "hidden_sizes": [16], "depths": [1]}
    resnet = transformers.ResNetForImageClassification(transformers.ResNetConfig(**sizes))
    bert = transformers.BertForMaskedLM(tiny("bert").config)
    bert.cls.predictions.bias.data.normal_()
    for net, x in (bert, TOKENS), (resnet, torch.randn(2, 3, 16, 16)):
        compressed(net.eval()).save_pretrained(tmp_path)
        assert torch.equal(type(net).from_pretrained(tmp_path)(x).logits, net(x).logits)


def test_a_table_that_the_model_computes_need_not_be_in_the_folder(tmp_path):
    sizes = {"vocab_size": 128, "d_model": 16, "pad_token_id": 0, "max_position_embeddings": 16}
    config = transformers.MarianConfig(encoder_layers=0, decoder_layers=0, **sizes)
    (net := compressed(transformers.MarianMTModel(config).eval())).save_pretrained(tmp_path)
    loaded = nmd.nn.load_compressed(transformers.MarianMTModel(config).eval(), tmp_path)
    inputs = {"input_ids": TOKENS, "decoder_input_ids": TOKENS, "use_cache": False}
    assert torch.equal(loaded(**inputs).logits, net(**inputs).logits)


def test_no_dense_weight_exists_and_options_are_honoured(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_DEACTIVATE_ASYNC_LOAD", "1")  # so that all its tensors are seen
    net = compressed(
        tiny("llama", tie_word_embeddings=True, hidden_size=128, intermediate_size=128)
    )
    net.save_pretrained(tmp_path)
    with dense.LargestTensor(floats=True) as seen:
        half = AutoModelForCausalLM.from_pretrained(tmp_path, dtype="bfloat16", device_map="auto")
    assert seen.entries < 32 * 128
    assert half.lm_head.matrix is half.model.embed_tokens.matrix
    assert output(half).dtype == torch.bfloat16
    assert error(output(half).float(), output(net)) < 0.03
    assert error(output(half.float()), output(net)) < 0.03
    with pytest.raises(ValueError, match="accelerate offloads"):
        AutoModelForCausalLM.from_pretrained(
            tmp_path, device_map="auto", max_memory={"cpu": 30_000}, offload_folder=tmp_path
        )


def test_a_head_can_come_or_go(tmp_path):
    net = compressed(tiny("gpt2"))
    net.save_pretrained(tmp_path / "whole")
    net.transformer.save_pretrained(tmp_path / "base")
    assert torch.equal(
        output(AutoModel.from_pretrained(tmp_path / "whole")), output(net.transformer)
    )
    assert torch.equal(output(AutoModelForCausalLM.from_pretrained(tmp_path / "base")), output(net))


def test_a_model_of_which_only_a_part_was_handed_over_loads_too(tmp_path):
    compressed((net := tiny("qwen3_moe")).model, layers="self_attn")
    net.save_pretrained(tmp_path)
    assert torch.equal(output(AutoModelForCausalLM.from_pretrained(tmp_path)), output(net))


def test_damage_and_shards_of_two_saves_are_refused(tmp_path):
    net = compressed(tiny("gpt2"))
    net.save_pretrained(tmp_path / "old", max_shard_size="4KB")
    net.transformer.ln_f.bias.data += 1
    net.save_pretrained(folder := tmp_path / "new", max_shard_size="4KB")
    shard = min(folder.glob("*.safetensors"))
    whole = shard.read_bytes()
    damages = [
        (tmp_path / "old" / shard.name).read_bytes(),
        whole[:-1],
        whole[:-1] + bytes([whole[-1] ^ 1]),
        whole.replace(b"F16", b"I16", 1),
        whole.replace(b"_checksum", b"_checksun"),
    ]
    for damaged in damages:
        shard.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            AutoModelForCausalLM.from_pretrained(folder)
        with pytest.raises(ValueError, match="damaged"):
            nmd.nn.load_compressed(tiny("gpt2"), folder)


def test_gates_go_along_in_our_own_file_and_are_refused_in_a_folder(tmp_path):
    tokens = torch.randint(128, (2, 200))
    net = compressed(tiny("llama"))
    nmd.nn.gate_attention(net, keys=64, calibration=[tokens], effort=0, force=True)
    with pytest.raises(RuntimeError, match="without its gates"):
        net.save_pretrained(tmp_path)
    nmd.nn.save_compressed(net, tmp_path / "net")
    with torch.no_grad():
        loaded = nmd.nn.load_compressed(tiny("llama"), tmp_path / "net")
        assert torch.equal(loaded(tokens).logits, net(tokens).logits)


@pytest.mark.filterwarnings("ignore:.*pin_memory")
def test_the_trainer_of_transformers_resumes_exactly(tmp_path):
    def trained(**options):
        torch.manual_seed(0)
        net = compressed(tiny("llama", tie_word_embeddings=True), train_values=True)
        settings = {"max_steps": 4, "save_steps": 2, "use_cpu": True, "learning_rate": 1e-3}
        arguments = transformers.TrainingArguments(tmp_path, disable_tqdm=True, **settings)
        data = [{"input_ids": row, "labels": row} for row in TOKENS]
        transformers.Trainer(net, arguments, train_dataset=data).train(**options)
        return output(net)

    assert torch.equal(trained(), trained(resume_from_checkpoint=str(tmp_path / "checkpoint-2")))

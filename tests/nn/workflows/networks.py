"""Small networks for the tests of real workflows."""

import torch
import transformers
from torch import nn

import torch_relunmd as nmd

_SIZES = {
    "llama": {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1,
              "num_attention_heads": 2, "num_key_value_heads": 2},
    "bert": {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1,
             "num_attention_heads": 2},
    "gpt2": {"n_embd": 32, "n_layer": 1, "n_head": 2, "n_positions": 64, "bos_token_id": 0,
             "eos_token_id": 0},
    "opt": {"hidden_size": 32, "ffn_dim": 64, "num_hidden_layers": 1, "num_attention_heads": 2,
            "word_embed_proj_dim": 32},
    "t5": {"d_model": 32, "d_kv": 16, "d_ff": 64, "num_heads": 2, "num_layers": 1,
           "decoder_start_token_id": 0},
}  # fmt: skip
_LLAMA = _SIZES["llama"] | {"head_dim": 16}
_SIZES |= {
    "gemma3_text": _LLAMA,
    "qwen3_moe": _LLAMA | {"moe_intermediate_size": 48, "num_experts": 4, "num_experts_per_tok": 2},
    "gpt_oss": _LLAMA | {"intermediate_size": 32, "num_local_experts": 4, "num_experts_per_tok": 2},
    "llama4_text": _LLAMA | {"num_local_experts": 2, "intermediate_size_mlp": 32},
}
_HEADS = {"bert": transformers.AutoModel, "t5": transformers.AutoModelForSeq2SeqLM}

TOKENS = torch.randint(3, 128, (2, 12), generator=torch.Generator().manual_seed(0))


def tiny(kind, **options):
    config = transformers.AutoConfig.for_model(kind, vocab_size=128, **_SIZES[kind] | options)
    return _HEADS.get(kind, transformers.AutoModelForCausalLM).from_config(config).eval()


def mlp():
    return nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 16), nn.LayerNorm(16))


def tied(is_tied=True):
    net = nn.Sequential(nn.Embedding(128, 32, 0), nn.Linear(32, 32), nn.Linear(32, 128))
    if is_tied:
        net[2].weight = net[0].weight
    return net


def compressed(net, budget=0.25, **options):
    nmd.nn.compress(net, budget, **{"effort": 0} | options)
    return net


def is_compressed(net):
    return any(isinstance(module, nmd.nn.NMDLinear) for module in net.modules())


def error(found, wanted):
    return float(((found - wanted).norm() / wanted.norm()).detach())

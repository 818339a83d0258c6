"""Tiny decoders with random weights, and ways to run them."""

import copy
import functools

import torch
from torch import nn

import torch_relunmd as nmd

TOKENS = torch.randint(3, 61, (5, 64), generator=torch.Generator().manual_seed(0))
QUICK = {"calibration": TOKENS, "effort": 0.02}
SIZES = {
    "vocab_size": 61, "hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2,
    "num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 8, "initializer_range": 0.25,
    "max_position_embeddings": 256, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": None,
}  # fmt: skip


def tiny(kind="llama", attention=None, auto="AutoModelForCausalLM", **options):
    import transformers  # late, since the tests of devices need only the hand-written network

    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **SIZES | options)
    return getattr(transformers, auto).from_config(config, attn_implementation=attention).eval()


@functools.cache
def _gated(*arguments, **options):
    net = tiny(*arguments, **options)
    return net, nmd.nn.gate_attention(net, 16, **QUICK)


def gated(*arguments, **options):
    """A network and its report."""
    return copy.deepcopy(_gated(*arguments, **options))


def gates(net):
    return [module.key_gate for module in net.modules() if hasattr(module, "key_gate")]


def generate(net, prompts=TOKENS[:2, :40], new=4, **options):
    options = {"attention_mask": (prompts != 0).long(), "max_new_tokens": new} | options
    return net.generate(prompts, output_logits=True, return_dict_in_generate=True, **options)


def generated(net, *arguments, **options):
    return torch.stack(generate(net, *arguments, **options).logits, 1)


def step(net, tokens, cache):
    return net(tokens, past_key_values=cache).logits


@torch.no_grad()
def decoded(net, tokens=TOKENS[:2, :44], prompt=40, cache=None):
    """The logits of the tokens after the prompt, which are fed one at a time."""
    if prompt:
        cache = net(tokens[:, :prompt], past_key_values=cache).past_key_values
    return torch.cat([step(net, token, cache) for token in tokens[:, prompt:].split(1, 1)], 1)


class Attention(nn.Module):
    """Its keys and values are thin maps of the input, unless ``rank`` is its whole width."""

    def __init__(self, rank=16):
        super().__init__()
        self.query = nn.Linear(16, 32)
        self.key_value = nn.Sequential(nn.Linear(16, rank), nn.Linear(rank, 32))
        self.out = nn.Linear(32, 16)

    def forward(self, x, mask, cache):
        query = self.query(x).unflatten(2, (2, 16)).transpose(1, 2)
        key, value = self.key_value(x)[:, None].chunk(2, 3)
        y = nmd.nn.gated_attention(self, query, key, value, mask=mask, scale=1.0, cache=cache)
        return self.out(y.transpose(1, 2).flatten(2))


class HandWritten(nn.Module):
    def __init__(self, rank=16):
        super().__init__()
        torch.manual_seed(0)
        self.words, self.head = nn.Embedding(61, 16), nn.Linear(16, 61)
        self.layers = nn.ModuleList([Attention(rank), Attention(rank)])

    def forward(self, tokens, mask=None, caches=(None, None)):
        x = self.words(tokens)
        for layer, cache in zip(self.layers, caches, strict=True):
            x = x + layer(x, mask, cache)
        return self.head(x)

    @torch.no_grad()
    def last(self, tokens):
        caches = [nmd.nn.KeyValueCache() for _ in self.layers]
        self(tokens[:, :-1], caches=caches)
        return self(tokens[:, -1:], caches=caches)

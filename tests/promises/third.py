"""What format 3 added. record.py writes it, and test_third.py opens it."""

import copy
from unittest import mock

import dense
import torch
import transformers
from common import matrices

import torch_relunmd as nmd
from torch_relunmd.kernels import sampled
from torch_relunmd.optim.lbfgs import policy

COUNTS = torch.from_numpy(matrices.interactions(90, 70, 250, topics=5).toarray()).double()
OBJECTIVES = {
    "huber": {"loss": nmd.optim.Huber(0.5), "zero_weight": 0.25, "l2": 0.125},
    "kl": {"loss": nmd.optim.KL(0.25), "zero_weight": 1.0, "l2": 0.0},
}


def sampled_steps(states, steps):
    """The states of a model and its solver after so many more steps, which are sampled rounds."""
    with (
        mock.patch.multiple(policy, LARGE=0, MOST_SAMPLED=99),
        mock.patch.multiple(sampled, _LEAST_ENTRIES=0, _MOST_DENSITY=1),
    ):
        model = nmd.decompose(COUNTS, 2, init="svd", max_iter=0).model
        solver = nmd.optim.ScaledLBFGS(model, COUNTS)
        if states:
            model.load_state_dict(states[0])
            solver.load_state_dict(states[1])
        for _ in range(steps):
            solver.step()
        return copy.deepcopy((model.state_dict(), solver.state_dict())), solver.error


def write_fits(folder):
    """Gives what they must come back as."""
    wanted = {}
    for name, options in OBJECTIVES.items():
        model = nmd.decompose(COUNTS, 2, max_iter=20, **options).model
        nmd.save(model, folder / f"{name}.safetensors", row_labels=[*map(str, range(90))])
        wanted[name] = model().detach()
    states, _ = sampled_steps(None, 2)
    torch.save(states, folder / "sampling.pt")
    head, hidden = nmd.nn.NMDOutput(3, 70, ceiling=9), dense.gaussian(90, 3).float()
    torch.save(head.state_dict(), folder / "output.pt")
    loss = head.loss(hidden, COUNTS).detach()
    return wanted | {"sampled error": sampled_steps(states, 2)[1], "output": (hidden, loss)}


def decoder(kind):
    """Tied, and with grouped heads. "gemma3_text" scales its embedding; "gpt_oss" has experts."""
    sizes = {"vocab_size": 64, "hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": 16}
    experts = {
        "gpt_oss": {"num_local_experts": 2, "num_experts_per_tok": 1},  # stored transposed
        "qwen3_moe": {"num_experts": 2, "num_experts_per_tok": 1, "moe_intermediate_size": 16},
    }
    options = sizes | heads | experts.get(kind, {}) | {"initializer_range": 0.2}
    config = transformers.AutoConfig.for_model(kind, tie_word_embeddings=True, **options)
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def next_logits(net, tokens):
    """The last token is run on its own, so that it passes any gates."""
    with torch.no_grad():
        cache = transformers.DynamicCache(config=net.config)
        net(tokens[:, :-1], None, None, cache, use_cache=True)
        return net(tokens[:, -1:], None, None, cache, use_cache=True).logits


def write_networks(folder):
    """What format 3 added for networks. Gives what they must come back as."""
    torch.manual_seed(0)
    tokens = torch.randint(3, 64, (2, 48))
    wanted = {"ids": tokens}
    for kind in "gemma3_text", "gpt_oss", "qwen3_moe", "llama":
        net = decoder(kind)
        if kind == "llama":
            nmd.nn.gate_attention(net, 16, calibration=[tokens], effort=0)
        else:
            nmd.nn.compress(net, bits=6, effort=0)
        if kind == "qwen3_moe":
            net.save_pretrained(folder / "pretrained", max_shard_size="2KB")
        else:
            nmd.nn.save_compressed(net, folder / f"{kind}.safetensors")
        wanted[kind] = next_logits(net, tokens)
    words = {"tokenizer": lambda ids: [f"é{number}" for number in ids]}
    with nmd.nn.AttentionRecorder(net, nbytes=600, folder=folder / "steps", **words) as recorder:
        net(tokens), net(tokens[:, :9])
    nmd.save(recorder, folder / "recording.safetensors")
    return wanted | {"maps": [recorder.attentions(step) for step in (0, 1)]}

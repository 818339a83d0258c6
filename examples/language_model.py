"""Compress layers of distilgpt2, with its perplexity on held-out text before and after.

The text is Python's own language reference, which comes with the interpreter.
"""

import argparse
import math
from pydoc_data.topics import topics
from typing import Any

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_relunmd as nmd


def pretrained(name: str = "distilbert/distilgpt2") -> tuple[Any, Any]:
    return AutoModelForCausalLM.from_pretrained(name), AutoTokenizer.from_pretrained(name)


def text_batches(tokenizer: Any, length: int) -> list[Tensor]:
    """Runs of tokens, each (1, length). Some topics quote others, so repeats are dropped."""
    paragraphs = (" ".join(own.split()) for text in topics.values() for own in text.split("\n\n"))
    text = "\n".join(dict.fromkeys(own for own in paragraphs if len(own) > 100))
    tokens = tokenizer(text, return_tensors="pt", verbose=False).input_ids
    return list(tokens.split(length, dim=1)[:-1])


def perplexity(net: Any, batches: list[Tensor]) -> float:
    with torch.no_grad():
        return math.exp(sum(float(net(own, labels=own).loss) for own in batches) / len(batches))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bits", type=float, default=4.5)
    parser.add_argument("--quick", action="store_true", help="one layer, and little text")
    options = parser.parse_args()

    net, tokenizer = pretrained()
    batches = text_batches(tokenizer, 64 if options.quick else 512)
    calibration, held_out = batches[:16], batches[-6:]
    before = perplexity(net, held_out)
    layers = "h.5.attn.c_proj" if options.quick else "transformer.h"
    print(nmd.nn.compress(net, bits=options.bits, layers=layers, calibration=calibration))
    print(f"perplexity {before:.1f} before, {perplexity(net, held_out):.1f} after")

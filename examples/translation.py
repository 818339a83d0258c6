"""Gate t5-small, and translate one sentence at a time with and without the gates.

The text is Python's own language reference, which comes with the interpreter.
"""

import argparse
import copy
import re
import time
from pydoc_data.topics import topics
from typing import Any

import torch
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

import torch_relunmd as nmd

Batch = dict[str, torch.Tensor]


def pretrained(name: str = "google-t5/t5-small") -> tuple[Any, Any]:
    return AutoModelForSeq2SeqLM.from_pretrained(name), AutoTokenizer.from_pretrained(name)


def sentences(text: str) -> list[str]:
    """Those of 8 to 40 words, each once."""
    found = re.split(r"(?<=\.) (?=[A-Z])", " ".join(text.split()))
    return [own for own in dict.fromkeys(found) if 8 <= len(own.split()) <= 40 and "=" not in own]


def spread(items: list[str], count: int) -> list[str]:
    return items[:: max(1, len(items) // count)][:count]


def prompts(tokenizer: Any, texts: list[str]) -> Batch:
    asked = [f"translate English to German: {text}" for text in texts]
    return dict(tokenizer(asked, return_tensors="pt", padding=True))


def translated(net: Any, tokenizer: Any, texts: list[str], length: int) -> list[Batch]:
    """Batches whose labels are the model's own translations, which its decoder will then read."""
    batches, texts = [], sorted(texts, key=len)
    for start in range(0, len(texts), 32):
        batch = prompts(tokenizer, texts[start : start + 32])
        labels = net.generate(**batch, max_new_tokens=length)[:, 1:]
        batches.append(batch | {"labels": labels.where(labels != tokenizer.pad_token_id, -100)})
    return batches


@torch.no_grad()
def loss(net: Any, batches: list[Batch]) -> float:
    """The mean over all real tokens."""
    counts = [int((batch["labels"] >= 0).sum()) for batch in batches]
    losses = (float(net(**batch).loss) for batch in batches)
    return sum(own * count for own, count in zip(losses, counts, strict=True)) / sum(counts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=float, default=0.2)
    parser.add_argument("--quick", action="store_true", help="one block, and little text")
    options = parser.parse_args()

    dense, tokenizer = pretrained()
    texts = sentences(" ".join(topics.values()))
    count, length = (8, 4) if options.quick else (256, 48)
    calibration = translated(dense, tokenizer, spread(texts[::2], count), length)
    held_out = translated(dense, tokenizer, spread(texts[1::2], count // 4), length)

    net = copy.deepcopy(dense)
    layers, effort = ("encoder.block.1", 0.1) if options.quick else (None, 1.0)
    print(nmd.nn.gate(net, options.keep, calibration=calibration, layers=layers, effort=effort))

    prompt = prompts(tokenizer, ["A function returns its value to the code that called it."])
    for name, model in ("dense", dense), ("gated", net):
        started = time.perf_counter()
        ids = model.generate(**prompt, max_new_tokens=length)[0, 1:]
        speed = len(ids) / (time.perf_counter() - started)
        print(f"{name}, {speed:.0f} tokens a second:", tokenizer.decode(ids, True))
    print(f"loss {loss(dense, held_out):.4f} before, {loss(net, held_out):.4f} after")

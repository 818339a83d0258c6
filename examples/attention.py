"""Record distilgpt2's attention in a hundredth of its bytes, and draw a map beside the real one."""

import argparse

import torch
from language_model import pretrained, text_batches

import torch_relunmd as nmd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="attention.png")
parser.add_argument("--quick", action="store_true", help="few tokens")
options = parser.parse_args()

net, tokenizer = pretrained()
length = 48 if options.quick else 512
tokens = text_batches(tokenizer, length)[0]
nbytes = max(256, 4 * length**2 // 100)
with nmd.nn.AttentionRecorder(net, "h.0.attn", nbytes=nbytes) as recorder, torch.no_grad():
    real = net(tokens, output_attentions=True).attentions[0][0]

error = nmd.metrics.functional.relative_error(recorder.get(step=0, layer=0), real)
print(f"{recorder.nbytes:,} bytes in place of {real.nbytes:,}; error {error:.3f}")
nmd.plot.reconstruction(real[0], recorder.packed(0, 0, head=0), gamma=0.3).savefig(options.output)

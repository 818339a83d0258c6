"""Fit one matrix in several processes, with checkpoints. Run it again and it resumes.

torchrun --nproc-per-node 2 examples/distributed.py checkpoints
"""

import argparse

import torch
import torch.distributed as dist

import torch_relunmd as nmd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", help="where checkpoints go")
parser.add_argument("--steps", type=int, default=40)
options = parser.parse_args()

dist.init_process_group("gloo")
index = dist.get_rank()

# Each process makes, or reads, only its own rows. The blocks need not be of one size.
H = torch.randn(16, 2000, generator=torch.Generator().manual_seed(0))
W = torch.randn(1500 + 500 * index, 16, generator=torch.Generator().manual_seed(1 + index))
target = nmd.Target((W @ H - 6).relu().to_sparse(), process_group=dist.group.WORLD)

model = nmd.decompose(target, rank=17, max_iter=0).model  # only the start
solver = nmd.optim.ScaledLBFGS(model, target)
resumed = solver.load_checkpoint(options.folder)
for step in range(1, options.steps + 1):
    solver.step()
    if step % 10 == 0:
        solver.save_checkpoint(options.folder)

error = solver.error  # every process must ask
if index == 0:
    print(f"{'resumed' if resumed else 'started'}; error {error:.3g}")
dist.destroy_process_group()

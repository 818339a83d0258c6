"""Compile each variant of the Triton kernel, and print what it needs of a device, as JSON."""

import itertools
import json
import re
import subprocess
import tempfile
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import torch_relunmd as nmd
from torch_relunmd.kernels import Factors, Objective
from torch_relunmd.kernels.cuda import fused, kernel
from torch_relunmd.kernels.interface import Entries
from torch_relunmd.kernels.losses import KL, SQUARED, Huber

KERNEL = kernel.residual_kernel


def source(dtype, masked, loss, size, target):
    """What a real launch would compile: the pass's own arguments, through Triton's own binder."""
    X = nmd.Target(torch.eye(size), mask=torch.eye(size) > 0 if masked else None, dtype=dtype)
    W = torch.ones(size, size // 16, dtype=dtype)
    with mock.patch.object(kernel, "residual_kernel") as launcher:
        fused.TritonPass(Entries(X.nonzeros, X.mask, Objective(loss=loss)))(
            Factors(W, W.T), right=W, left=W.T
        )
    arguments, keywords = launcher.__getitem__.return_value.call_args
    backend = make_backend(target)
    bind = create_function_from_signature(KERNEL.signature, KERNEL.params, backend)
    options, *rest = KERNEL._pack_args(backend, keywords, *bind(*arguments, **keywords))
    return ASTSource(KERNEL, *rest), vars(options)


def needs(dtype, masked, loss, capability):
    target = GPUTarget("cuda", capability, 32)
    (first, options), (other, _) = (source(dtype, masked, loss, size, target) for size in (16, 83))
    binary = triton.compile(first, target=target, options=options)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        command = triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = {name: int(size) for name, size in re.findall(r"(REG|STACK|LOCAL|SHARED):(\d+)", usage)}
    return {
        "capability": capability,
        "registers": found["REG"],
        "threads": 32 * binary.metadata.num_warps,
        "spilled bytes": found["STACK"] + found["LOCAL"],
        "shared bytes": found["SHARED"] + binary.metadata.shared,
        "serves other sizes": first.hash() == other.hash(),
        "uses tf32": "tf32" in binary.asm["ptx"],
    }


if __name__ == "__main__":
    variants = [
        *itertools.product((torch.float32, torch.float64), (False, True), [SQUARED], (80, 90))
    ]
    variants += [(torch.float32, True, Huber(1), 90), (torch.float32, True, KL(1), 80)]
    print(json.dumps([needs(*variant) for variant in variants]))

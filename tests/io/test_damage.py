"""Seeded damage to files: a clear error or a valid result, never anything else."""

import os
import random
import signal
import subprocess
import sys

import dense
import pytest
import scipy.io
import scipy.sparse as sp
import torch
from torch import nn

import torch_relunmd as nmd

X = dense.planted(12, 9)[0].float()


def network():
    return nn.Sequential(nn.Linear(9, 12))


def save_network(path):
    nmd.nn.compress(net := network(), 0.5, effort=0)
    nmd.nn.save_compressed(net, path)


KINDS = {
    "model": (
        lambda p: nmd.save(nmd.ReLUNMD((12, 9), 2, seed=0), p, half=True),
        lambda p: nmd.load(p)(),
    ),
    "stack": (lambda p: nmd.save(nmd.pack(X.expand(2, -1, -1), 200), p), lambda p: nmd.load(p)()),
    "network": (save_network, lambda p: nmd.nn.load_compressed(network(), p)(X)),
    "a.mtx": (lambda p: scipy.io.mmwrite(p, sp.coo_array(X.numpy())), nmd.io.read_matrix),
    "a.csv": (lambda p: p.write_text('t\n,a,b\nx,"1,5",2\ny,0,1e3\nz,4,0\n'), nmd.io.read_matrix),
}


@pytest.mark.parametrize("name", KINDS)
def test_mutated_and_truncated_files(tmp_path, name):
    (write, read), path, rng = KINDS[name], tmp_path / name, random.Random(0)
    write(path)
    whole, messages = path.read_bytes(), []
    for _ in range(400):
        content = bytearray(whole[: rng.choice([None, None, rng.randrange(len(whole))])])
        for _ in range(rng.randint(1, 3) if content else 0):
            content[rng.randrange(len(content))] = rng.choice([*b'0189-,."\n', rng.randrange(256)])
        path.write_bytes(content)
        try:
            assert read(path).ndim >= 2
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 100
    assert all(str(path) in message for message in messages)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_process_killed_while_saving_leaves_the_earlier_file(tmp_path):
    nmd.save(model := nmd.ReLUNMD((12, 9), 2), tmp_path / "model")
    code = (
        "import os, sys, torch_relunmd as nmd; os.fsync = lambda _: os.kill(os.getpid(), 9);"
        "nmd.save(nmd.ReLUNMD((5, 5), 1), sys.argv[1])"
    )
    assert (
        subprocess.run([sys.executable, "-c", code, tmp_path / "model"]).returncode
        == -signal.SIGKILL
    )
    assert torch.equal(nmd.load(tmp_path / "model")(), model())

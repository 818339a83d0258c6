"""Seeded damage to files: a clear error or a valid result, never anything else."""

import random
import shutil
from pathlib import Path

import dense
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import torch
from callbacks import fits
from promises import record

import torch_relunmd as nmd
from torch_relunmd.io.formats.binary.matlab_layout import check_layout
from torch_relunmd.io.formats.request import Request

X = dense.planted(12, 9)[0].float()
NESTED = {"A": sp.csc_array(np.eye(3)), "notes": np.array([[1, 2], "text"], dtype=object)}


INPUTS = torch.load(record.HERE / "format-2/wanted.pt")["inputs"]


def copy_of(name):
    return lambda path: shutil.copyfile(record.HERE / f"format-2/{name}.safetensors", path)


KINDS = {
    # Files of format 2 have no checksum.
    "model": (copy_of("general"), lambda p: nmd.load(p)()),
    "stack": (copy_of("stack"), lambda p: nmd.load(p)()),
    "network": (copy_of("network"), lambda p: nmd.nn.load_compressed(fits.Net(), p)(INPUTS)),
    "a.mtx": (lambda p: scipy.io.mmwrite(p, sp.coo_array(X.numpy())), nmd.io.read_matrix),
    "a.csv": (lambda p: p.write_text('t\n,a,b\nx,"1,5",2\ny,0,1e3\nz,4,0\n'), nmd.io.read_matrix),
    "dense.mat": (lambda p: scipy.io.savemat(p, {"X": X[:3, :3].numpy()}), nmd.io.read_matrix),
    "nested.mat": (lambda p: scipy.io.savemat(p, {"Problem": NESTED}), nmd.io.read_matrix),
    "a.npz": (lambda p: sp.save_npz(p, NESTED["A"], compressed=False), nmd.io.read_matrix),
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


def test_an_empty_matrix_with_stray_row_starts_is_refused(tmp_path):
    parts = {"data": np.zeros(0), "indices": np.zeros(0, int), "indptr": [0, 10**6, 0]}
    np.savez(tmp_path / "a.npz", format="csr", shape=(2, 2), **parts)
    with pytest.raises(ValueError, match="end before they start"):
        nmd.io.read_matrix(tmp_path / "a.npz")


def test_the_layout_check_passes_every_sound_file_that_scipy_ships():
    samples = sorted(Path(scipy.io.matlab.__file__).parent.glob("tests/data/test*_[67].*.mat"))
    samples = [path for path in samples if scipy.io.matlab.matfile_version(str(path))[0] == 1]
    if not samples:
        pytest.skip("this SciPy comes without its samples")
    for path in samples:
        check_layout(request := Request(path, None, 1 << 20), [True] * len(scipy.io.whosmat(path)))
    with pytest.raises(ValueError, match="longer than 10 bytes"):
        check_layout(Request(request.path, None, 10), [True])

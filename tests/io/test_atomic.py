"""Saves that fail, are killed or run at once."""

import errno
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest
import torch

import torch_relunmd as nmd
from torch_relunmd.io.atomic import replacing
from torch_relunmd.io.writing import write_matrix

resource = pytest.importorskip("resource")
MODEL = nmd.ReLUNMD((300, 200), 50, seed=0)


@contextmanager
def files_limited_to(nbytes):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (nbytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


WRITERS = {
    "checkpoint": lambda path: nmd.optim.BCD(MODEL, torch.eye(300, 200)).save_checkpoint(path),
    "model": lambda path: nmd.save(MODEL, path),
    "network": lambda path: nmd.nn.save_compressed(torch.nn.Linear(99, 99), path),
    **{f"X.{end}": lambda path: write_matrix(MODEL, path) for end in ("npy", "npz", "mtx", "mat")},
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_cannot_be_written_raises_an_os_error_that_names_it(tmp_path, name):
    with pytest.raises(OSError, match=name) as caught, files_limited_to(20_000):
        WRITERS[name](tmp_path / name)
    assert caught.value.errno == errno.EFBIG
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_killed_save_leaves_the_earlier_file_and_the_next_clears_up(tmp_path):
    nmd.save(model := nmd.ReLUNMD((12, 9), 2), tmp_path / "model")
    code = (
        "import os, sys, torch_relunmd as nmd; os.fsync = lambda _: os.kill(os.getpid(), 9);"
        "nmd.save(nmd.ReLUNMD((5, 5), 1), sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "model"]).returncode == -9
    assert torch.equal(nmd.load(tmp_path / "model")(), model())
    assert len(list(tmp_path.iterdir())) == 2
    nmd.save(model, tmp_path / "another")
    assert {path.name for path in tmp_path.iterdir()} == {"model", "another"}


def test_only_abandoned_files_of_ours_are_cleared_away(tmp_path):
    gone = {".model.0123456789ab.tmp", ".model.0123456789ab.00000000.tmp"}
    kept = {".model.tmp", ".notes.0123456789ab.tmp", ".other.0123456789ab.00000000.tmp"}
    for name in gone | kept:
        (tmp_path / name).touch()
    with replacing(tmp_path / "model") as running:
        running.write(b"the slower save")
        nmd.save(MODEL, tmp_path / "model")
    assert (tmp_path / "model").read_bytes() == b"the slower save"
    assert {path.name for path in tmp_path.iterdir()} == kept | {"model"}


def test_a_disk_without_locks_saves_and_clears_nothing(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr("fcntl.flock", refuse)
    (unknown := tmp_path / ".model.0123456789ab.tmp").touch()
    nmd.save(MODEL, tmp_path / "model")
    assert set(tmp_path.iterdir()) == {unknown, tmp_path / "model"}


def test_the_longest_name_has_room_for_its_temporary_file(tmp_path):
    nmd.save(MODEL, path := tmp_path / ("𝑥" * 63))
    assert torch.equal(nmd.load(path).W, MODEL.W)

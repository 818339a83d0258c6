import os

import dense
import pytest
import torch

import torch_relunmd as nmd

X = dense.sparse_noise().float()


def fresh(seed=0, rank=3):
    model = nmd.ReLUNMD(X.shape, rank, seed=seed)
    return model, nmd.optim.ScaledLBFGS(model, X)


@pytest.fixture
def saved(tmp_path):
    model, solver = fresh()
    for _ in range(3):
        solver.step()
        solver.save_checkpoint(tmp_path / "fit")
    return model, solver, tmp_path / "fit"


def test_a_checkpoint_resumes_exactly_and_replaces_the_last(saved):
    model, solver, folder = saved
    other_model, other = fresh(seed=1)
    assert other.load_checkpoint(folder)
    assert solver.step() == other.step()
    assert torch.equal(model.W, other_model.W)
    assert len(list(folder.iterdir())) == 1


def test_no_checkpoint_is_no_error(tmp_path):
    assert not fresh()[1].load_checkpoint(tmp_path / "absent")


def test_a_full_disk_leaves_the_last_checkpoint(saved, monkeypatch):
    model, solver, folder = saved
    W = model.W.clone()
    solver.step()

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        solver.save_checkpoint(folder)
    assert solver.load_checkpoint(folder)
    assert torch.equal(model.W, W)


def test_a_checkpoint_that_does_not_fit_changes_nothing(saved):
    model, solver = fresh(rank=2)
    with pytest.raises(ValueError, match="for rank 3"):
        solver.load_checkpoint(saved[2])
    assert torch.equal(model.W, fresh(rank=2)[0].W)


@pytest.mark.parametrize("kept", [0, 10, 2000])
def test_a_truncated_checkpoint_is_named(saved, kept):
    (path,) = saved[2].iterdir()
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="damaged"):
        saved[1].load_checkpoint(saved[2])

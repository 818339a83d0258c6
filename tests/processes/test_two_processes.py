"""Two real gloo processes on loopback, against one."""

import subprocess
import sys

import dense
import pytest
import torch
from processes import worker
from processes.launch import ENVIRONMENT, ROOT, torchrun
from torch.testing import assert_close

import torch_relunmd as nmd


def run(job, folder):
    """Each process's exit code and standard error."""
    commands = ([sys.executable, worker.__file__, job, str(i), folder] for i in range(2))
    started = [
        subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True)
        for command in commands
    ]
    try:
        said = [process.communicate(timeout=200)[1] for process in started]
    finally:
        for process in started:
            process.kill()
    return [process.returncode for process in started], said


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    codes, said = run("everything", folder)
    assert codes == [0, 0], "\n".join(said)
    parts = [torch.load(folder / f"{index}.pt") for index in range(2)]
    return {name: [part[name] for part in parts] for name in parts[0]} | {"folder": folder}


@pytest.mark.parametrize("name", worker.FITS)
def test_two_processes_equal_one_up_to_rounding(found, name):
    blocks, (H, other_H), errors = zip(*found[name], strict=True)
    alone = worker.fit(None, **worker.FITS[name])
    assert torch.equal(H, other_H)
    assert H.shape == alone.model.H.shape
    assert errors[0] == errors[1] == pytest.approx(alone.error, abs=1e-6)
    assert dense.relative_error(torch.cat(blocks), alone.model().detach()) < 1e-5


def test_torchs_default_backend_serves(tmp_path):
    codes, said = run("default_backend", tmp_path)
    assert codes == [0, 0], said
    assert torch.load(tmp_path / "1.pt") == pytest.approx(worker.fit(None).error, abs=1e-6)


def test_a_long_fit_keeps_one_H_and_reports_its_true_error(found):
    blocks, (H, other_H), errors = zip(*found["long"], strict=True)
    assert torch.equal(H, other_H)
    assert errors[0] == pytest.approx(dense.relative_error(torch.cat(blocks), worker.X))


def test_all_stop_when_one_runs_out_of_time(found):
    assert found["clocks"] == ["max_time"] * 2


@pytest.mark.parametrize("name", ["ScaledLBFGS", "EBCD"])
def test_a_sharded_checkpoint_resumes_exactly(found, name):
    for unbroken, resumed in found[name]:
        assert_close(resumed, unbroken, rtol=0, atol=0)
    assert torch.equal(found[name][0][0]["H"], found[name][1][0]["H"])
    assert len(list((found["folder"] / name).iterdir())) == 2


def test_a_checkpoint_needs_as_many_processes(found):
    solver = nmd.optim.EBCD(nmd.ReLUNMD(worker.X.shape, 4), worker.X)
    with pytest.raises(ValueError, match="in 2 processes"):
        solver.load_checkpoint(found["folder"] / "EBCD")


def test_bad_input_in_one_process_is_an_error_in_all(found):
    assert "Process 1 failed to read its rows" in found["nan"][0]
    assert "(3, 3)" in found["nan"][1]
    assert all("[45, 44]" in said for said in found["columns"])
    assert all("runs in one process" in said for said in found["solver"] + found["symmetric"])


def test_when_one_dies_the_other_ends_with_an_error(tmp_path):
    codes, said = run("die_while_stepping", tmp_path)
    assert codes == [1, 9]
    assert "Error" in said[0]


def test_a_wait_ends_at_the_groups_timeout(tmp_path):
    codes, said = run("outwait", tmp_path)
    assert codes == [0, 0], said
    assert "3000ms" in torch.load(tmp_path / "said.pt")


def test_a_death_while_saving_leaves_the_last_checkpoint_whole(tmp_path):
    assert run("die_while_saving", tmp_path)[0] == [1, 9]
    codes, said = run("resume", tmp_path)
    assert codes == [0, 0], said
    for index in range(2):
        saved, resumed = (torch.load(tmp_path / f"{n}{index}.pt") for n in ("saved", "resumed"))
        assert_close(resumed, saved, rtol=0, atol=0)


def test_the_example_runs_under_torchrun(tmp_path):
    assert float(torchrun(ROOT / "examples/distributed.py", tmp_path).split()[-1]) < 0.05


@pytest.mark.parametrize("name", ["penalty", "penalty for links"])
def test_the_processes_choose_one_penalty(found, name):
    (l2, H), (other_l2, other_H) = found[name]
    assert l2 == other_l2 > 0
    assert torch.equal(H, other_H)

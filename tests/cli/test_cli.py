import json
import signal
import subprocess
import sys

import dense
import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torch_relunmd as nmd

X = dense.planted(40, 30)[0]


@pytest.fixture
def run(relunmd):
    np.save("x.npy", X.numpy())
    np.save("signed.npy", (X - X.flip(0)).numpy())
    return relunmd


@pytest.mark.parametrize("suffix", ["npy", "npz", "mtx", "MAT"])
def test_fit_info_and_expand(run, suffix):
    code, out, err = run("fit x.npy --rank 3 -o model --json")
    facts = json.loads(out)
    assert (code, err, facts["stop_reason"]) == (0, "", "tol")
    assert json.loads(run("info model --json")[1])["nbytes"] == facts["nbytes"] == 4 * 211
    assert run(f"expand model -o back.{suffix}") == (0, "", "")
    back = nmd.io.read_matrix(f"back.{suffix}").to_dense()
    assert dense.relative_error(back, X) == pytest.approx(facts["error"], rel=1e-2)


@pytest.mark.parametrize(
    ("options", "facts"),
    [
        ("x.npy", {"rank": int(X.count_nonzero()) // 140}),
        ("x.npy --max-error 0.01", {"rank": 3}),
        ("x.npy -r 2 --solver ebcd --max-iter 4 --float64", {"n_iter": 4, "dtype": "float64"}),
        (
            "signed.npy -r 2 --signed --max-time 0",
            {"model": "SignedNMD", "stop_reason": "max_time"},
        ),
    ],
)
def test_options_reach_the_fit(run, options, facts):
    assert facts.items() <= json.loads(run(f"fit {options} --json")[1]).items()


@pytest.mark.parametrize("name", ["holes.npy", "holes.npz"])
def test_skip_nan_fills_in_the_planted_entries(run, name):
    holes = X.masked_fill(dense.gaussian(40, 30, seed=5) > 1.5, torch.nan).numpy()
    np.save("holes.npy", holes)
    sp.save_npz("holes.npz", sp.csr_array(holes))
    assert "--skip-nan" in run(f"fit {name} -r 3")[2]
    assert run(f"fit {name} -r 3 --skip-nan -o model")[0] == 0
    assert dense.relative_error(nmd.load("model")().detach(), X) < 1e-2


def test_skip_nan_keeps_a_sparse_file_sparse(run, monkeypatch):
    sp.save_npz("wide.npz", sp.diags_array([[np.nan, *range(1, 3000)]], offsets=[0]).tocsr())
    monkeypatch.setattr(torch.Tensor, "to_dense", None)
    assert json.loads(run("fit wide.npz -r 2 --skip-nan --max-iter 1 --json")[1])["nnz"] == 2999


def test_the_table_names_the_rivals(run):
    out = run("fit x.npy -r 3 --half")[1]
    assert all(word in out for word in ("NMD", "SVD", "top-k", "bytes", "seconds"))


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit absent.npy", "absent.npy: No such file"),
        ("fit x.npy -r 99", "from 1 to 30"),
        ("fit x.npy -r 2 --ratio 1", "not allowed"),
        ("fit x.npy --solver best", "Unknown solver"),
        ("fit x.npy --device gpu", "not available"),
        ("fit x.npy --symmetric -r 2", "square"),
        ("fit signed.npy", "pass --signed"),
        ("fit x.npy -o nowhere/model", "create the folder"),
        ("fit x.npy -o x.npy", "overwrite the input"),
        ("info x.npy", "no safetensors file"),
        ("", "required"),
    ],
)
def test_a_mistake_gives_one_line(run, command, cause):
    code, out, err = run(command)
    assert (code in (1, 2), out, err.count("\n")) == (True, "", 1)
    assert cause in err


def test_ctrl_c_saves_the_best_model(run, monkeypatch):
    advance, steps = nmd.optim.BCD.advance, iter(range(5, -1, -1))

    def interrupted(self, point):
        if not next(steps):
            signal.default_int_handler(signal.SIGINT, None)
        return advance(self, point)

    monkeypatch.setattr(nmd.optim.BCD, "advance", interrupted)
    code, out, _ = run("fit x.npy -r 3 --solver bcd -o model --json")
    assert (code, json.loads(out)["n_iter"]) == (130, 5)
    assert nmd.load("model").error(X) == pytest.approx(json.loads(out)["error"], rel=1e-4)


def test_a_failed_expansion_leaves_the_earlier_file(run, monkeypatch, tmp_path):
    run("fit x.npy -r 3 -o model")
    monkeypatch.setattr(torch.Tensor, "numpy", lambda self: (_ for _ in ()).throw(MemoryError))
    before = (tmp_path / "x.npy").read_bytes()
    assert run("expand model -o x.npy")[0] == 1
    assert (tmp_path / "x.npy").read_bytes() == before
    assert len(list(tmp_path.iterdir())) == 3


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torch_relunmd", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--rank" in done.stdout
    assert not {"torch", "numpy"} & {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }

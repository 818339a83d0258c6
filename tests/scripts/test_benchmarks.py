"""The benchmarks' quick modes print the right values. They count steps, so no clock decides."""

import itertools
import runpy
import subprocess
import sys
from pathlib import Path
from unittest import mock

import dense
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from common import dense_ebcd, harness, matrices
from scripts.printed import tables

import torch_relunmd as nmd
from torch_relunmd import native

SCRIPTS = Path(__file__).parents[2] / "scripts" / "benchmarks"


def printed_as(value):
    return pytest.approx(value, rel=1e-2)


def phantom_error(**options):
    X = torch.from_numpy(matrices.phantom())
    model = nmd.decompose(X.float(), harness.RANKS["phantom"], **options).model
    return 100 * dense.relative_error(model(), X)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs experiments on small stand-ins for two public files: points in four clear groups."""
    monkeypatch.chdir(tmp_path)
    labels = np.arange(160) % 4
    points = (dense.gaussian(160, 140) + 2 * dense.gaussian(4, 140, seed=1)[labels] - 1).relu()
    sp.save_npz("k1b.npz", sp.csr_array(points.numpy()))
    np.savez("orl.npz", features=points.numpy(), labels=labels)

    def run(command):
        script, *arguments = command.split()
        monkeypatch.setattr(sys, "argv", [script, *arguments, "--quick", "--data", "."])
        runpy.run_path(str(SCRIPTS / script), run_name="__main__")
        return tables(capsys.readouterr().out)

    yield run
    plt.close("all")


def test_errors_are_those_of_the_dense_matrix(run):
    (budgeted,), (default,) = run("speed.py errors defaults --only phantom")
    assert budgeted["ours"] == printed_as(phantom_error(max_iter=20))
    assert default["error in %"] == printed_as(phantom_error(max_iter=5))


def test_the_race_reports_its_ratios_and_their_mean(run):
    ((*rows, mean),) = run("speed.py baseline")
    ratios = [row["times sooner"] for row in rows]
    assert ratios == [printed_as(0.05 / row["our seconds"]) for row in rows]
    assert mean["times sooner"] == printed_as((ratios[0] * ratios[1]) ** 0.5)


def test_exact_problems_are_solved(run):
    ((completion, identity),) = run("speed.py exact")
    assert completion["error"] <= 1e-9 < 1e3 * completion["error in hidden entries"] < 1e-3
    assert identity["error"] <= 1e-2


def test_the_kernel_is_timed_on_each_matrix(run):
    passes, skipping = run("speed.py one_pass skipping")
    assert [row.pop("matrix") for row in passes + skipping] == ["k1b", "k1b", "graph"]
    assert all(0 < value < float("inf") for row in passes + skipping for value in row.values())


def test_each_solver_has_its_own_column(run):
    ((row,),) = run("papers.py compression --only phantom bcd 3b auto")
    for solver in "bcd", "3b", "auto":
        assert row[solver] == printed_as(phantom_error(solver=solver, max_iter=20))


def test_completion_nears_the_hidden_matrix_but_not_below_its_noise(run):
    exact, noisy = run("papers.py completion")
    assert all(0 < row["error"] < row["error in WH"] < 0.2 for row in exact + noisy)
    assert all(a["error"] < b["error"] > 0.009 for a, b in zip(exact, noisy, strict=True))
    assert exact[0]["solver"] == "bcd"
    assert exact[0]["error"] == max(row["error"] for row in exact)


def test_momentum_and_a_learned_offset_help_the_symmetric_model(run):
    grams, (graph,) = run("papers.py symmetric graphs")
    assert len(grams) == 8
    assert all(
        row["learned offset, rank r̄"] < 0.5 < row["AAPB, frobenius"] < row["APB, frobenius"]
        for row in grams
    )
    assert graph["ours"] < min(graph["AAPB"], graph["symmetric NMF"]) < 1


def test_the_tasks_are_solved(run):
    distances, embeddings, (clusters,) = run("tasks.py")
    ours, theirs = ([row["50%"] for row in distances[first::2]] for first in (0, 1))
    assert max(ours) < 1e-9 < min(theirs)
    assert all(row["degrees, ours"] < 5 and row["Jaccard, ours"] > 0.9 for row in embeddings)
    assert len(embeddings) == 2
    assert clusters["accuracy"] == clusters["NMI"] == clusters["spectral accuracy"] == 1


def in_processes(command):
    """For experiments that start processes, which import the script as the main module."""
    script, *arguments = command.split()
    command = sys.executable, SCRIPTS / script, *arguments, "--quick"
    return tables(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def test_two_processes_equal_one_and_exit_cleanly():
    (parallel,), (busy,), (exits,) = in_processes("scaling.py parallel busy exits")
    assert busy["same result"] == "yes"
    assert parallel["errors differ by"] < 1e-2
    assert exits["clean"] == exits["runs"] == 2


def test_a_stack_is_timed_beside_a_loop_at_equal_error():
    ((stack, loop),) = in_processes("scaling.py stack")
    X = matrices.noisy_stack(6, 40, 3)
    errors = [dense.relative_error(nmd.decompose(own, 3, max_iter=20).model(), own) for own in X]
    assert stack["mean error"] == printed_as(np.mean(errors)) == loop["mean error"]
    assert loop["over the stack's"] == printed_as(loop["seconds"] / stack["seconds"])


@pytest.mark.skipif(not native.library(), reason="needs the compiled kernel")
def test_each_back_end_runs_in_the_race():
    ((baseline, *ours),) = in_processes("back_ends.py --only phantom --seconds 0.001")
    assert [row["back end"] for row in ours] == ["TiledPass", "FusedPass"]
    assert all(0 < row["error"] <= baseline["error"] < 1 for row in ours)


def test_the_dense_baseline_steps_alike_in_numpy_and_in_torch(monkeypatch):
    monkeypatch.setattr(dense_ebcd, "time", mock.Mock(perf_counter=itertools.count().__next__))
    X = dense.planted()[0]
    rank = dense.planted()[1].shape[1]
    in_numpy, in_torch = (dense_ebcd.dense_ebcd(own, rank, 30) for own in (X.numpy(), X))
    assert in_numpy == pytest.approx(in_torch)
    assert in_torch[0] < 0.05


def test_the_built_in_matrices_are_the_published_ones(public_matrix):
    assert (matrices.mycielski() != public_matrix("mycielskian10")).nnz == 0
    assert np.allclose(matrices.phantom(), public_matrix("phantom").toarray())

"""The quick modes of the default solver's benchmarks print the right values."""

import subprocess
import sys
from pathlib import Path

import dense
import pytest
import torch
from common import matrices
from scripts.printed import tables

import torch_relunmd as nmd

ROOT = Path(__file__).parents[2]


def test_the_tables_agree_with_fits_made_here():
    command = [sys.executable, ROOT / "scripts/benchmarks/graphs.py", "errors", "exact", "size"]
    done = subprocess.run([*command, "--quick"], capture_output=True, text=True, check=True)
    (errors,), (exact,), (size,) = tables(done.stdout)
    X = torch.from_numpy(matrices.preferential_attachment(600).toarray()).float()
    for column, solver in ("default", "auto"), ("eBCD", "ebcd"):
        model = nmd.decompose(X, 12, solver=solver, max_iter=20).model
        assert errors[column] == pytest.approx(dense.relative_error(model(), X), rel=0.15)
    by_svd = dense.relative_error(dense.truncated_svd(X, 12).relu(), X)
    assert errors["clipped SVD"] == pytest.approx(by_svd, rel=0.01)
    assert errors["default"] < 0.8 * errors["eBCD"]
    assert exact["wrong entries"] == 0
    assert 0 < size["error"] <= 0.01


def test_the_anytime_benchmark_sets_the_fit_beside_the_true_clipped_svd():
    command = [sys.executable, ROOT / "scripts/benchmarks/anytime.py", "svd", "interactions"]
    done = subprocess.run([*command, "--quick"], capture_output=True, text=True, check=True)
    (beside,), steps, (end,), (svd,) = tables(done.stdout)
    X = torch.from_numpy(matrices.interactions(600, 300, 9000).toarray()).double()
    wanted = dense.relative_error(dense.truncated_svd(X, 32).relu(), X)
    assert beside["clipped SVD"] == svd["clipped error"] == pytest.approx(wanted, rel=0.01)
    assert end["error"] <= min(1, *(step["error"] for step in steps))


def test_the_losses_benchmark_finds_each_loss_nearer_the_truth():
    command = [sys.executable, ROOT / "scripts/benchmarks/losses.py", "planted", "--quick"]
    (rows,) = tables(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    assert [row["loss"] for row in rows if row["ratio"] < 0.9] == ["huber", "weights", "kl"]


def test_each_rule_of_the_ablation_names_something_to_switch_off():
    command = [sys.executable, ROOT / "scripts/benchmarks/rules.py", "--quick", "--only", "phantom"]
    (rows,) = tables(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    ratios = {row["without"]: row["all matrices"] for row in rows}
    assert ratios["the sphere start"] == 1  # phantom is not sparse enough for it
    assert ratios["the plain fit"] > 1.02

"""The training benchmark's rivals are sound, and its quick mode prints sound values."""

import runpy
import sys
from pathlib import Path

import dense
import numpy as np
import pytest
import scipy.sparse as sp
import torch
import training
from common import harness, tagging
from scripts.printed import tables


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Documents on four topics stand in for k1b, and a ring for cora."""
    own_topic = np.arange(300)[:, None] % 4 == np.arange(200) % 4
    sp.save_npz(tmp_path / "k1b.npz", sp.csr_array(own_topic))
    sp.save_npz(tmp_path / "cora.npz", sp.csr_array(np.roll(np.eye(200), 1, 0)))

    def run(*names):
        monkeypatch.setattr(sys, "argv", ["training", *names, "--quick", "--data", str(tmp_path)])
        runpy.run_path(str(Path(training.__file__)), run_name="__main__")
        return tables(capsys.readouterr().out)

    return run


def test_every_loss_learns_the_topics(run):
    (rows,) = run("precision")
    assert [row["loss"] for row in rows] == [*tagging.LOSSES]
    assert all(row["precision at 10"] > 0.5 for row in rows)


def test_layers_and_products(run):
    (leaky, exact, _), accuracies, products = run("planted", "first_layer", "products")
    assert leaky["largest error"] < exact["least error"] / 2
    assert all(row["accuracy in %"] > 30 for row in accuracies)
    assert {row["nonzeros"] for row in products} == {products[0]["nonzeros"]}
    assert products[0]["nonzeros"] >= 200


def test_the_last_layer_is_measured_after_training(run):
    speeds, (larger,) = run("last_layer")
    for row in speeds:
        ratio = row["nn.Linear ms"] / row["NMDOutput ms"]
        assert row["times as fast"] == pytest.approx(ratio, rel=0.02)
    assert larger["MB beyond parameters and gradients"] < 100


def test_sampling_every_output_is_plain_bce(monkeypatch):
    monkeypatch.setattr(tagging, "_SAMPLED_SHARE", 1)
    batch = torch.nn.Linear(3, 30), torch.randn(8, 3)
    labels = sp.csr_array(dense.random_mask(8, 30, 0.2).float().numpy())
    torch.testing.assert_close(tagging.sampled_bce(*batch, labels), tagging.bce(*batch, labels))


def test_the_rate_is_chosen_by_validation_alone():
    def run(rate, seed):
        return np.array([-abs(np.log(rate / 0.03)), seed - rate])

    rate, found = training.tuned(harness.Bench(quick=False), run, 1e-3)
    assert rate == 0.03
    assert found == pytest.approx(np.arange(3) - 0.03)

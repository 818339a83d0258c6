"""The gating benchmark and example give sound figures in their quick modes."""

import re
import runpy
import sys
from pathlib import Path

import huggingface_hub
import pytest
from scripts.printed import tables

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(monkeypatch, capsys):
    def run(script, *arguments):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [script, "--quick", *arguments])
        runpy.run_path(str(ROOT / script), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.fixture(scope="module")
def _t5():
    try:
        huggingface_hub.hf_hub_download("google-t5/t5-small", "config.json")
    except Exception:
        pytest.skip("needs t5-small")


def test_the_timed_block_has_one_small_error_on_every_path(run):
    (rows,) = tables(run("scripts/benchmarks/gating.py", "block_speed"))
    errors = [row["error"] for row in rows]
    assert errors == pytest.approx([errors[0]] * 4, rel=0.01)
    assert 0 < errors[0] < 0.25


@pytest.mark.usefixtures("_t5")
def test_the_fits_beat_the_svd_on_t5_and_keep_its_loss(run):
    shown = run("scripts/benchmarks/gating.py", "whole_model", "gates", "thin_layers")
    (report,), (loss, _), (as_gate, _), (in_place, _) = tables(shown)
    assert as_gate["ours / SVD"] < 0.8
    assert as_gate["computed"] == pytest.approx(0.2, abs=0.04)
    assert as_gate["firing"] == pytest.approx(report["firing"], rel=0.2)
    assert in_place["ours / SVD"] < 0.97
    assert loss["ratio"] == pytest.approx(1, abs=0.02)


@pytest.mark.usefixtures("_t5")
def test_the_translation_example(run):
    shown = run("examples/translation.py")
    before, after = map(float, re.findall(r"([\d.]+) (?:before|after)", shown))
    assert after == pytest.approx(before, rel=0.05)
    assert "encoder.block.1" in shown
    assert shown.count("Funktion") == 2


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_attention_benchmark_ranks_its_methods_sensibly(run):
    shown = run("scripts/benchmarks/attention_gates.py", "--only", "SmolLM2")
    _, attention, generating, (cache,), _, _, near, far, _, passkeys = tables(shown)
    kl = {row["KL"]: row["mean"] for row in near}
    assert kl["the true scores"] < kl["calibrated SVD, rank 8"] < kl["a window"]
    assert kl["gates, rank 16"] < kl["gates, rank 8"] < kl["a window"]
    assert far[0]["mean"] < far[-1]["mean"]
    assert all(row["times as fast"] > 0 for row in attention + generating)
    assert 6.25 < cache["codes add, %"] < 8
    assert [row["of"] for row in passkeys] == [5, 5, 5]

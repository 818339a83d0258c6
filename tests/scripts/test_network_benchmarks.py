"""The quick modes of the benchmarks on networks print sound values."""

import math
import runpy
import sys
from pathlib import Path

import dense
import pytest
import torch
import transformers
from common import rivals
from scripts.printed import tables

SCRIPTS = Path(__file__).parents[2] / "scripts" / "benchmarks"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """With a small random GPT-2 in the pretrained one's place, and bytes for tokens."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(SCRIPTS.parents[1] / "examples")
    import language_model

    def tokenizer(text, **_):
        return transformers.BatchEncoding({"input_ids": torch.tensor([[*text.encode()]])})

    def pretrained(*_):
        torch.manual_seed(0)
        sizes = {"n_embd": 128, "n_layer": 6, "n_head": 2, "n_inner": 128, "vocab_size": 256}
        config = transformers.GPT2Config(
            **sizes, initializer_range=0.1, bos_token_id=0, eos_token_id=0
        )
        return transformers.GPT2LMHeadModel(config).eval(), tokenizer

    monkeypatch.setattr(language_model, "pretrained", pretrained)

    def run(command):
        script, *arguments = command.split()
        monkeypatch.setattr(sys, "argv", [script, *arguments, "--quick"])
        runpy.run_path(str(SCRIPTS / script), run_name="__main__")
        return tables(capsys.readouterr().out)

    return run


def test_attention_beats_top_k(run):
    ((default, searched),) = run("recording.py heads")
    assert searched["ours over that"] <= default["ours over that"] < default["worst head"] < 1
    assert 0.9 < default["file"] < 1.1


def test_pruned_weights_beat_their_rivals(run):
    (weights,) = run("networks.py pruned_weights")
    assert all(row["or by k-means"] <= row["top-k by ranges"] for row in weights)
    assert all(
        row["worst ratio"] == pytest.approx(row["pack"] / row["or by k-means"], rel=0.02)
        for row in weights
    )
    assert all(
        half["pack"] < quarter["pack"]
        for half, quarter in zip(weights[::2], weights[1::2], strict=True)
    )


def test_layers_keep_to_their_bits_and_hold_what_they_report(run):
    perplexities, (cost,) = run("networks.py layers")
    assert len(perplexities) == 4
    assert all(math.isfinite(row["3.25 bits"]) and row["3.25 bits"] > 100 for row in perplexities)
    assert 3.2 < cost["bits a weight"] <= 3.25
    assert cost["held / reported"] == 1
    assert Path("results/weights.png").stat().st_size > 1000


def test_a_whole_model_is_saved_loaded_and_raced(run):
    _, (ours, plain, *rounded), speeds = run("networks.py whole_speed")
    assert ours["MB"] < 0.2 * plain["MB"]
    assert all(0.7 < row["perplexity"] / plain["perplexity"] < 1.3 for row in (ours, *rounded))
    assert all(row["compress"] > 0 for row in speeds)


@pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning")
def test_fine_tuning_is_far_above_chance(run):
    accuracy = {row["method"]: row["mean"] for row in run("fine_tuning.py")[0]}
    assert min(accuracy["ours"], accuracy["ours, training every value"]) > 30


@pytest.mark.parametrize("reorder", [False, True])
def test_our_gptq_is_rounding_for_white_inputs_and_better_for_others(reorder):
    A, x = dense.gaussian(16, 256).float(), dense.gaussian(900, 256, seed=1).float().cumsum(1)
    torch.testing.assert_close(rivals.by_gptq(A, torch.eye(256), 3), rivals.by_rounding(A, 3))
    found = rivals.by_gptq(A, x.T @ x, 3, reorder), rivals.by_rounding(A, 3)
    ours, plain = (dense.relative_error(x @ own.T, x @ A.T) for own in found)
    assert ours < 0.5 * plain

"""The examples solve their tasks."""

import functools
import re
import runpy
import sys
from pathlib import Path

import huggingface_hub
import matplotlib.pyplot as plt
import pytest
from scripts.printed import tables

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning")


@functools.cache
def distilgpt2_is_at_hand():
    try:
        huggingface_hub.hf_hub_download("distilbert/distilgpt2", "config.json")
    except Exception:
        return False
    return True


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(command):
        script, *arguments = command.split()
        if re.search("attention|language_model", script) and not distilgpt2_is_at_hand():
            pytest.skip("needs distilgpt2")
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(str(ROOT / script), run_name="__main__")
        return capsys.readouterr().out

    yield run
    plt.close("all")


@pytest.mark.parametrize(
    ("command", "most"),
    [
        ("completion.py", 1e-6),
        ("distances.py", 1e-6),
        ("embedding.py", 3),
        ("clustering.py", 0.01),
        ("graph.py", 1),
        ("attention.py --quick", 0.6),
    ],
)
def test_an_example_solves_its_task_and_draws_it(run, tmp_path, command, most):
    assert float(run(f"examples/{command}").split()[-1]) < most
    assert len(list(tmp_path.glob("*.png"))) == 1


def test_the_image_example(run, tmp_path):
    (rows,) = tables(run("examples/image.py --quick"))
    errors = {row["method"]: row["error"] for row in rows}
    assert errors["NMD"] < min(errors["SVD"], errors["top-k"]) < 1
    assert (tmp_path / "image.png").exists()


def test_the_classifier_example(run):
    assert float(run("examples/classifier.py --quick").split()[-1]) > 70


def test_the_tagging_example(run):
    assert float(run("examples/tagging.py --epochs 4").split()[-1]) > 0.5


def test_the_autoencoder_example(run):
    assert float(run("examples/autoencoder.py --epochs 40").split()[-1]) > 0.85


def test_the_language_model_example(run):
    shown = run("examples/language_model.py --quick")
    before, after = map(float, re.search(r"perplexity (.+) before, (.+) after", shown).groups())
    assert "h.5.attn.c_proj" in shown
    assert after == pytest.approx(before, rel=0.1)

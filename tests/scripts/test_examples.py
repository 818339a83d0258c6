"""The examples, the benchmarks and the manual's code all run."""

import functools
import re
import runpy
import subprocess
import sys
from pathlib import Path

import huggingface_hub
import matplotlib.pyplot as plt
import matrices
import numpy as np
import pytest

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
        if re.search("attention|language_model|networks", script) and not distilgpt2_is_at_hand():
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
        ("attention.py --quick", 0.6),
    ],
)
def test_an_example_solves_its_task_and_draws_it(run, tmp_path, command, most):
    assert float(run(f"examples/{command}").split()[-1]) < most
    assert len(list(tmp_path.glob("*.png"))) == 1


def test_the_image_example(run, tmp_path):
    assert "top-k" in run("examples/image.py --quick")
    assert (tmp_path / "image.png").exists()


def test_the_classifier_example(run):
    assert float(run("examples/classifier.py --quick").split()[-1]) > 70


def test_the_language_model_example(run):
    before, after = map(
        float, re.findall(r"([\d.]+) (?:before|after)", run("examples/language_model.py --quick"))
    )
    assert after == pytest.approx(before, rel=0.1)


@pytest.mark.parametrize(
    ("command", "shown"),
    [
        ("speed.py", "geometric mean"),
        ("papers.py", "published AAPB"),
        ("tasks.py", "spiral"),
        ("fine_tuning.py", "low rank"),
        ("networks.py layer_speed signed_forms", "two ReLUs"),
    ],
)
def test_a_benchmark_runs_in_its_quick_mode(run, command, shown):
    assert shown in run(f"scripts/{command} --quick")


def test_the_scaling_benchmark_runs_in_its_quick_mode():
    # It starts processes, which import it as the main module.
    command = sys.executable, ROOT / "scripts/scaling.py", "--quick"
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "peak GB" in shown
    (row,) = (line for line in shown.splitlines() if line.startswith("| graph"))
    assert float(row.split("|")[-2]) < 1e-2  # between one process's error and two's


def test_the_built_in_matrices_are_the_published_ones(public_matrix):
    assert (matrices.mycielski() != public_matrix("mycielskian10")).nnz == 0
    assert np.allclose(matrices.phantom(), public_matrix("phantom").toarray())


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_a_page_has_code_that_runs_and_links_that_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "manual"}
    for code in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(code, names)
    plt.close("all")
    for link in re.findall(r"\]\(((?!http|#)[^)#]+)", text):
        assert (page.parent / link).exists()

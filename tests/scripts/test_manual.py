"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import re
from pathlib import Path

import api_reference
import matplotlib.pyplot as plt
import pytest
import why_relu

import torch_relunmd as nmd

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", own.lower()).replace(" ", "-") for own in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page_has_code_that_runs_and_links_that_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "manual"}
    for code in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(code, names)
    plt.close("all")
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / link if link else page
        assert linked.exists()
        assert not anchor or anchor in anchors(linked), f"{link}#{anchor}"


def test_the_reference_is_up_to_date():
    written = api_reference.PAGE.read_text(encoding="utf-8")
    assert written == str(api_reference.Reference()), "run scripts/api_reference.py"


def test_every_public_name_and_argument_is_documented():
    assert api_reference.Reference().undocumented == []


def test_what_lacks_documentation_is_found(monkeypatch):
    def half_told(graph, k):
        """Takes a graph."""

    before = set(api_reference.Reference().undocumented)
    monkeypatch.setattr(nmd.tasks, "cluster", half_told)
    monkeypatch.setattr(nmd.tasks, "embed", lambda: None)
    monkeypatch.setattr(nmd.Fit, "extra", property(lambda self: None), raising=False)
    found = set(api_reference.Reference().undocumented) - before
    assert found == {"nmd.tasks.cluster(k)", "nmd.tasks.embed", "nmd.Fit.extra"}


def test_the_picture_shows_the_ranks_that_the_text_states():
    titles = [ax.get_title() for ax in why_relu.drawn(why_relu.latent()).axes[:2]]
    plt.close("all")
    assert titles == ["Θ = WH: rank 3", "max(0, Θ): rank 60"]

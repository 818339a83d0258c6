"""The command chooses a penalty, ranks, and names themes."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import torch
from predicting import planted_links

import torch_relunmd as nmd


@pytest.fixture
def seen(relunmd):
    table = pd.DataFrame(planted_links(60, 40, False).toarray()).rename("user{}".format)
    (table := table.add_prefix("item")).to_csv("seen.csv")
    assert "chose l2" in relunmd("fit seen.csv -r 4 --l2 auto --max-iter 5 -o model")[1]
    return table


def test_the_best_new_items_are_listed_by_name(relunmd, seen):
    model = nmd.load("model")
    assert json.loads(relunmd("info model --json")[1])["l2"] == model.l2 > 0
    assert relunmd("expand model --latent -o scores.npy")[0] == 0
    scores = pd.DataFrame(np.load("scores.npy"), seen.index, seen.columns)
    np.testing.assert_allclose(scores, model.latent().detach(), atol=1e-6)
    user = seen.sum(axis=1).idxmax()
    found = pd.read_csv(
        io.StringIO(relunmd(f"topk model -k 3 --rows {user} --exclude seen.csv")[1])
    )
    wanted = scores.mask(seen > 0).loc[user].nlargest(3)
    assert (set(found["row"]), list(found["column"])) == ({user}, list(wanted.index))
    np.testing.assert_allclose(found["score"], wanted, atol=1e-6)
    assert relunmd("topk model -k 99 --exclude seen.csv -o top.csv") == (0, "", "")
    assert len(pd.read_csv("top.csv")) == (seen == 0).sum().sum()


def test_components_are_written_and_named(relunmd, seen):
    relunmd("factors model --rotation varimax --rows codes.csv --columns themes.csv")
    codes, themes = (pd.read_csv(name, index_col=0) for name in ("codes.csv", "themes.csv"))
    np.testing.assert_allclose(codes @ themes.T, nmd.load("model").latent().detach(), atol=1e-5)
    tops = json.loads(relunmd("components model -k 2 --rotation varimax --json")[1])
    for name, top in zip(themes, tops, strict=True):
        assert list(themes[name][top]) == list(themes[name].nlargest(2))
    assert relunmd("components model --of rows")[1].startswith("component_0: user")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("topk model --rows nobody", "no row 'nobody'"),
        ("topk model -k -1", "k must be"),
        ("topk model -o model", "overwrite"),
        ("expand model --latent -o scores.npz", "dense .npy"),
        ("fit seen.csv --l2 best", "neither a number nor 'auto'"),
        ("fit seen.csv --l2 auto --max-error 0.5", "--l2 auto gives up"),
    ],
)
def test_a_mistake_is_named(relunmd, command, cause):
    nmd.save(nmd.ReLUNMD((3, 3), 1), "model")
    pd.DataFrame(torch.eye(9)).add_prefix("item").to_csv("seen.csv", index=False)
    code, output, errors = relunmd(command)
    assert (bool(code), output) == (True, "")
    assert cause in errors

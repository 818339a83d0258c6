"""Labels go from the file to the model, and from there to its factors."""

import json
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
import safetensors
import torch

import torch_relunmd as nmd


def test_the_factors_rebuild_each_labelled_entry(relunmd):
    table = pd.DataFrame(dense.planted(20, 15)[0].numpy()).rename("gène {}".format).add_prefix("c,")
    table.stack().rename_axis(["gene", "cell"]).rename("count").to_csv("long.csv")
    assert "Read as a long table" in relunmd("fit long.csv -r 3 -o model")[1]
    assert json.loads(relunmd("info model --json")[1])["row_labels"] is True
    assert relunmd("factors model --rows W.csv --columns H.csv") == (0, "", "")
    W, H = (pd.read_csv(name, index_col=0) for name in ("W.csv", "H.csv"))
    np.testing.assert_allclose(
        (W @ H.T).clip(lower=0).loc[table.index, table.columns], table, atol=0.01
    )
    assert np.array_equal(W.to_numpy(np.float32), nmd.load("model").W.detach())


def test_a_label_like_a_formula_stays_text(relunmd):
    labels = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "-1", 'a;="b"']
    nmd.save(nmd.SymmetricReLUNMD(7, 2), "model", row_labels=labels)
    relunmd("factors model -o W.csv --columns H.csv")
    assert list(pd.read_csv("W.csv")["row"]) == [f"'{own}" for own in labels[:5]] + labels[5:]
    assert list(pd.read_csv("H.csv")["column"]) == list(range(7))
    assert nmd.io.load_labels("model") == (labels, None)


def test_labels_add_no_tensor(tmp_path):
    model, path = nmd.ReLUNMD((2, 3), 1), tmp_path / "model"
    nmd.save(model, path, row_labels=np.array([7, 9]), column_labels=torch.arange(3))
    with safetensors.safe_open(path, "pt") as file:
        assert set(file.keys()) == {"W", "H", "offset"}
    with pytest.raises(ValueError, match="has 1 labels, but the model needs 2"):
        nmd.save(model, path, row_labels=["a"])
    assert nmd.io.load_labels(path) == (["7", "9"], ["0", "1", "2"])
    assert torch.equal(nmd.load(path)(), model())


@pytest.mark.filterwarnings("default")
def test_labels_too_long_for_a_file_do_not_cost_the_fit(relunmd, monkeypatch):
    monkeypatch.setattr("torch_relunmd.io.labels._MOST_BYTES", 20)
    Path("a.csv").write_text("name,x,y\na,1,0\nb,0,2\n")
    code, _, err = relunmd("fit a.csv -r 1 --max-iter 1 -o model")
    assert (code, nmd.io.load_labels("model")) == (0, (None, None))
    assert "labels are too long" in err


@pytest.mark.parametrize(
    ("name", "text", "flag", "shape"),
    [
        ("a", "0 1\n1 0\n1 2\n2 1\n", "--format edges", [3, 3]),
        ("a.edges", "1 2\n2 3\n", "--first-id 1", [3, 3]),
        ("a", "user,item,rating\n1,1,4\n1,1,2\n", "--repeats last", [1, 1]),
        ("a", "x,y\n1,5\n,\n3,9\n", "--empty-rows false", [2, 2]),
        ("a", "t,x,y\na,1,5\nb,3,9\nTotal,4,14\n", "--totals true", [2, 2]),
        ("a", "gene,cell,count,tpm\na,x,1,2\na,y,3,4\n", "--columns cell,0,tpm", [2, 1]),
    ],
)
def test_a_question_names_the_flag_that_answers_it(relunmd, name, text, flag, shape):
    Path(name).write_text(text)
    assert flag.split()[0] in relunmd(f"fit {name}")[2]
    assert json.loads(relunmd(f"fit {name} {flag} --max-iter 1 --json")[1])["shape"] == shape


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "name a file"),
        ("--rows W.csv --columns ./W.csv", "name a file"),
        ("--rows model", "overwrite the input"),
        ("--rows W.csv --columns nowhere/H.csv", "create the folder"),
    ],
)
def test_a_mistake_writes_nothing(relunmd, tmp_path, flags, cause):
    nmd.save(nmd.ReLUNMD((2, 3), 1), "model")
    assert cause in relunmd(f"factors model {flags}")[2]
    assert [path.name for path in tmp_path.iterdir()] == ["model"]

"""The benchmarks of reading, of pipelines and of predicting measure what they say."""

import pipelines
import predicting
import pytest
import reading
from common.harness import Bench
from scripts.printed import tables


@pytest.fixture
def table(tmp_path, capsys):
    def table(experiment):
        experiment(Bench(quick=True, device="cpu", only=[], output=tmp_path))
        return tables(capsys.readouterr().out)[0]

    return table


def test_both_readers_get_each_list_whole(table, tmp_path):
    assert {row["sum read over sum written"] for row in table(reading.memory)} == {1}
    assert [row["file"] for row in table(reading.speed)] == list(reading.LAYOUTS)
    for name, layout in reading.LAYOUTS.items():
        assert reading.by_pandas_and_scipy(tmp_path / f"{name}-2000.txt", layout).nnz == 2000


def test_every_transformer_predicts_and_classifies_digits(table):
    svd, nmf, penalised, nmd = table(pipelines.transformers)
    assert nmd["error, seen"] < svd["error, seen"] < nmf["error, seen"]
    for row in svd, nmf, nmd, penalised:
        assert 0.2 < row["error, seen"] < row["error, held out"] < 0.5
        assert row["accuracy %"] > 85


def test_predictions_are_set_beside_their_rivals(table):
    pca, ours, _ = table(predicting.molecules)
    assert 0.3 < ours["error"] < 1.05 * pca["error"]
    svd, ours = table(predicting.links)
    assert 0.8 < svd["AUC"] < ours["AUC"]
    (row,) = table(predicting.missing)
    assert row["auto"] < 1.1 * row["best fixed"] < row["no l2"]


def test_recommendations_are_set_beside_those_of_implicit(table):
    pytest.importorskip("implicit")
    rows = table(predicting.recommending)
    assert [row["method"] for row in rows] == ["NMD", "SVD", "ALS", "EASE"]
    assert min(row["nDCG@10"] for row in rows) > 0.05
    assert table(predicting.folding_in)[0]["users"] == 100


def test_the_planted_rank_is_chosen(table):
    (row,) = table(pipelines.rank_choice)
    assert row["chosen"] == row["planted"] == 3

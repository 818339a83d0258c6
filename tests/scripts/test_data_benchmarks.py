"""The benchmarks of reading and of pipelines measure what they say."""

import pipelines
import pytest
import reading
from harness import Bench


@pytest.fixture
def table(tmp_path, capsys):
    def table(experiment):
        experiment(Bench(quick=True, device="cpu", only=[], output=tmp_path))
        lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
        return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]

    return table


def test_each_list_is_read_whole(table, tmp_path):
    assert [row[-1] for row in table(reading.memory)] == ["1.00"] * len(reading.LAYOUTS)
    assert all(float(row[2]) > 0 for row in table(reading.speed))
    for name, layout in reading.LAYOUTS.items():
        assert reading.by_pandas_and_scipy(tmp_path / f"{name}-2000.txt", layout).nnz == 2000


def test_every_transformer_predicts_and_classifies_digits(table):
    rows = table(pipelines.transformers)
    assert len(rows) == 4
    for *_, seen, held_out, accuracy in rows:
        assert 0.2 < float(seen) < float(held_out) < 0.5
        assert float(accuracy) > 85


def test_the_planted_rank_is_chosen(table):
    assert table(pipelines.rank_choice)[0][-2:] == ["3", "3"]

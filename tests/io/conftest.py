import pytest

from torch_relunmd.io import read_labelled


@pytest.fixture
def labelled(tmp_path):
    """Writes a file and reads it: its rows as lists, its row labels and its column labels."""

    def labelled(content, name="data.txt", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        found = read_labelled(tmp_path / name, **options)
        return found.matrix.to_dense().tolist(), found.row_labels, found.column_labels

    return labelled

"""A random matrix, written in each format by its makers' library or by its rules, reads back."""

import bz2
import gzip
import io
import json
import lzma
import random
import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.datasets import dump_svmlight_file

from torch_relunmd.io import read_labelled, read_matrix
from torch_relunmd.io.formats.detection import FORMATS

PACKERS = {
    "": bytes,
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lambda own: lzma.compress(own, preset=0),
}
VALUES = st.one_of(st.just(0.0), st.integers(1, 99).map(float), st.floats(1e-6, 1e6))


@st.composite
def matrices(draw):
    """Square, with its first and last entries filled, so that every format can hold it."""
    side = draw(st.integers(2, 7))
    A = draw(arrays(float, (side, side), elements=VALUES))
    A[0, 0], A[-1, -1] = 1.5, 2
    return A


def triplets(A, first=1, delimiter=" "):
    coo = sp.coo_array(A)
    entries = list(zip(coo.row.tolist(), coo.col.tolist(), coo.data.tolist(), strict=True))
    random.Random(0).shuffle(entries)
    return "".join(f"{i + first}{delimiter}{j + first}{delimiter}{v!r}\n" for i, j, v in entries)


def by_library(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue().decode()


def sizes(A, delimiter=" "):
    return delimiter.join(map(str, (*A.shape, (A != 0).sum()))) + "\n"


def frame(A):
    return pd.DataFrame(A, *([f"{own}{i}" for i in range(len(A))] for own in "rc"))


def cluto(A):
    rows = (" ".join(f"{j + 1} {v!r}" for j, v in enumerate(row) if v) for row in A.tolist())
    return sizes(A) + "\n".join(rows)


def gct(A):
    table = frame(A)
    table.insert(0, "Description", "na")
    return f"#1.2\n{len(A)}\t{len(A)}\n" + table.to_csv(sep="\t", index_label="Name")


SPARSE = {
    "snap.txt": lambda A: f"# Nodes: {A.shape[0]} Edges: {(A != 0).sum()}\n" + triplets(A, 0, "\t"),
    "out.konect": lambda A: "% asym posweighted\n" + triplets(A),
    "a.edges": lambda A: triplets(A, 0),
    "edges.csv": lambda A: "source,target,weight\n" + triplets(A, 0, ","),
    "docword.txt": lambda A: sizes(A, "\n") + triplets(A),
    "octave.txt": lambda A: (
        "# name: A\n# type: sparse matrix\n# nnz: {2}\n# rows: {0}\n# columns: {1}\n".format(
            *sizes(A).split()
        )
        + triplets(A)
    ),
    "a.mtx": lambda A: by_library(lambda file: scipy.io.mmwrite(file, sp.coo_array(A))),
    "svm.txt": lambda A: by_library(
        lambda file: dump_svmlight_file(A, np.ones(A.shape[0]), file, zero_based=False)
    ),
}
TEXTS = SPARSE | {
    "networkx.txt": lambda A: by_library(
        lambda file: nx.write_edgelist(nx.from_numpy_array(A, create_using=nx.DiGraph), file)
    ),
    "array.mtx": lambda A: by_library(lambda file: scipy.io.mmwrite(file, A)),
    "cluto.mat": cluto,
    "a.gct": gct,
    "table.csv": lambda A: frame(A).to_csv(),
    "long.csv": lambda A: frame(A).stack().rename_axis(["gene", "cell"]).rename("count").to_csv(),
}


@pytest.mark.parametrize("name", TEXTS)
@settings(max_examples=20)
@given(
    A=matrices(),
    ending=st.sampled_from(list(PACKERS)),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    end=st.sampled_from(["\n", "\r\n"]),
)
def test_a_matrix_reads_back(labelled, name, A, ending, encoding, end):
    content = PACKERS[ending](TEXTS[name](A).replace("\n", end).encode(encoding))
    rows, *labels = labelled(content, name + ending)
    np.testing.assert_allclose(rows, A, rtol=1e-15, strict=True)
    has_labels = name in ("a.gct", "table.csv", "long.csv")
    assert labels == ([own.tolist() for own in frame(A).axes] if has_labels else [None, None])


@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5), st.integers(1, 9)), min_size=1),
    st.sampled_from([1, 10**7]),
)
def test_repeated_entries_add_up_or_replace(tmp_path, entries, spread):
    sums, lasts = {}, {}
    for i, j, value in (entries := [(i * spread, j * spread, v) for i, j, v in entries]):
        sums[i, j], lasts[i, j] = sums.get((i, j), 0) + value, value
    # With so many entries and such wide ids, a place and an entry's number need over 64 bits.
    times = 1 if spread == 1 or len(entries) < 9 else 900
    (tmp_path / "a").write_text("".join(f"{i} {j} {v}\n" for i, j, v in entries) * times)
    for repeats, wanted in ("sum", {at: times * v for at, v in sums.items()}), ("last", lasts):
        found = read_matrix(tmp_path / "a", format="edges", repeats=repeats)
        places = map(tuple, found.indices().T.tolist())
        assert list(zip(places, found.values().tolist(), strict=True)) == sorted(wanted.items())


@pytest.mark.parametrize("name", sorted(SPARSE.keys() - {"svm.txt"}))
def test_memory_follows_the_entries_not_the_sides(tmp_path, name):
    side = 10**8
    A = sp.coo_array(([1.5, 2.0], ([0, side - 1], [0, side - 1])))
    text = SPARSE[name](sp.coo_array(np.diag([1.5, *[0] * 775, 2])))
    (tmp_path / name).write_text(text.replace("777", str(side)).replace("776", str(side - 1)))
    tracemalloc.start()
    found = read_matrix(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found.shape, found.indices().tolist()) == (A.shape, [A.row.tolist(), A.col.tolist()])
    assert peak < 1e7


@pytest.mark.parametrize("ending", [".gz", ".bz2", ".xz"])
def test_a_small_file_may_not_unpack_past_the_limit(labelled, ending):
    content = PACKERS[ending](b"0 1\n" * 20_000) * 500
    tracemalloc.start()
    with pytest.raises(ValueError, match="longer than 100,000 bytes; raise max_bytes"):
        labelled(content, "a.edges" + ending, max_bytes=100_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6  # of 40 MB


PIECES = [*'0123456789 \t\n,;:#%"-.e', "\n\n", "NA", "nan", "1e400", "9" * 12, "9" * 30, "é", "{}"]


@pytest.mark.parametrize("name", TEXTS)
def test_a_mutated_file_gives_a_matrix_or_a_refusal(tmp_path, name):
    whole, path, rng = (
        TEXTS[name](np.array([[1.5, 0, 3], [0, 0, 4], [7, 0, 2]])),
        tmp_path / name,
        random.Random(0),
    )
    shapes, messages = [], []
    for _ in range(150):
        text = whole
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(["", *PIECES]) + text[at + rng.choice([0, 1, 1, 5, 99]) :]
        path.write_text(text, "utf-8")
        options = rng.choice(
            [{}, {}, {"missing": 0}, {"header": True}, {"format": rng.choice(FORMATS[:11])}]
        )
        try:
            found = read_labelled(path, **options)
        except ValueError as error:
            messages.append(str(error))
        else:
            shapes.append(found.matrix.shape)
    assert {len(shape) for shape in shapes} == {2}
    assert len(messages) > 20
    # The parsers say what is wrong themselves, rather than trip over it.
    assert [message for message in messages if "Error:" in message] == []


def test_the_shared_cases(data_folder):
    folder = data_folder.parent / "cases" / "files"
    if not folder.is_dir():
        pytest.skip("needs the sample files")
    formats = {"spconvert.dat": "triplets", "market-no-banner.txt": "market"}
    for name, wanted in json.loads((folder / "expected.json").read_text()).items():
        options = {"format": formats.get(name), "missing": np.nan} if "ambiguous" in wanted else {}
        found = read_labelled(folder / name, **options)
        np.testing.assert_array_equal(found.matrix.to_dense(), np.array(wanted["matrix"], float))
        assert (found.row_labels, found.column_labels) == (
            wanted["row_labels"],
            wanted["column_labels"],
        )
